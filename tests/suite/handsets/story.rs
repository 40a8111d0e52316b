//! `mcx-ue` with nothing but a token and the documents' URL, through Debian's S-CSCF.

use std::{
    io::{BufRead, BufReader},
    process::{Child, Command, Stdio},
    sync::mpsc::{self, Receiver},
};

use mcx_tools::lab::{Lab, Options};
use serde_json::json;

use crate::world::{PATIENCE, SERVICES, Text, World};

fn client(lab: &Lab, user: &str, service: &str, arguments: &str) -> Command {
    let mut command = Command::new(lab.binaries.join("mcx-ue"));
    command.args([
        "--documents",
        &lab.documents,
        "--token",
        &lab.access_token(user).unwrap(),
        "--service",
        service,
    ]);
    command.args(arguments.split(' '));
    command
}

fn run(mut command: Command) -> Text {
    let output = command.output().unwrap();
    Text(format!("{} {}", output.status, String::from_utf8_lossy(&[output.stdout, output.stderr].concat())))
}

/// A radio that is switched on, and the lines that it prints.
struct Listening(Child, Receiver<String>);

impl Listening {
    fn start(mut command: Command) -> Self {
        let mut child = command.stdout(Stdio::piped()).spawn().unwrap();
        let (lines, (sender, receiver)) =
            (BufReader::new(child.stdout.take().unwrap()).lines(), mpsc::channel());
        std::thread::spawn(move || lines.map_while(Result::ok).try_for_each(|line| sender.send(line)));
        Self(child, receiver)
    }

    #[track_caller]
    fn prints(&self, text: &str) {
        let mut seen = Vec::new();
        while !seen.last().is_some_and(|line: &String| line.contains(text)) {
            seen.push(
                self.1
                    .recv_timeout(PATIENCE)
                    .unwrap_or_else(|_| panic!("{text:?} did not come after {seen:#?}")),
            );
        }
    }
}

impl Drop for Listening {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

#[test]
fn from_power_on_a_train_enters_a_danger_zone_and_the_others_are_warned() {
    let w = &mut World::real(Options { ims: true, ..Options::default() });
    let circle =
        |metres: u32| json!({"buffer_m": metres, "geometry": {"type": "Point", "coordinates": [4, 50]}});
    for service in SERVICES {
        let [ann, bob, cy, yard] = ["ann", "bob", "cy", "yard"].map(|name| format!("{name}-{service}"));
        let rights = json!([
            "report-location",
            "activate-emergency-alert",
            "cancel-emergency-alert",
            "cancel-emergency-alert-any-user",
            "cancel-group-emergency",
            "cancel-imminent-peril",
            "functional-alias-binding-with-group"
        ]);
        w.user(&ann, json!({"public_id": null}));
        w.user(&bob, json!({"public_id": null, "permissions": ["report-location"]}));
        w.user(&cy, json!({"public_id": null, "permissions": rights}));
        w.group(&yard, &[&ann, &bob, &cy]);
        w.put("/functional-aliases/desk", json!({"uri": "sip:desk@mcx.example", "users": [cy]}));
        for (kind, mut area) in [("group", circle(5000)), ("emergency-alert", circle(100))] {
            (area["kind"], area["group"]) = (json!(kind), json!(yard));
            w.put(&format!("/areas/{kind}"), area);
        }
        let group = format!("sip:{yard}@mcx.example");
        let lab = &w.host().lab;
        let once = |user: &str, arguments: &str| run(client(lab, user, service, arguments));
        once(&bob, "profile").has("\"may_alert\": false").has(&format!("\"alert_group\": \"{group}\""));
        once(&bob, "alert").has("status: 1").has("the user profile does not allow");
        once(&bob, "affiliate sip:other@mcx.example").has("status: 1").has("does not list");

        let bobs = Listening::start(client(lab, &bob, service, "listen --at 50.01,4"));
        bobs.prints(&format!("{group} affiliated"));
        let anns = Listening::start(client(lab, &ann, service, "listen --at 50,4"));
        anns.prints("receipt: the alert stands");
        bobs.prints(&format!("EMERGENCY ALERT from sip:{ann}@mcx.example"));
        once(&cy, &format!("cancel {group} --originated-by sip:{ann}@mcx.example")).has("status: 0");
        [&anns, &bobs].iter().for_each(|radio| radio.prints("cancelled by"));

        // It names no group, so the profile's is used.
        once(&cy, "alert").has("status: 0").has(&group);
        bobs.prints(&format!("EMERGENCY ALERT from sip:{cy}@mcx.example"));
        once(&cy, &format!("end-emergency {group}")).has("status: 0").has("the emergency is over");
        once(&cy, &format!("end-imminent-peril {group}")).has("status: 0");
        bobs.prints("imminent peril over");
        once(&cy, &format!("bind sip:desk@mcx.example {group}")).has("status: 0");
        w.user(&bob, json!({"public_id": null}));
        bobs.prints("NOTIFY documents changed");
    }
}
