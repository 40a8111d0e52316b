//! The story from SIPp's literal messages. One SIPp plays the core for all three clients.

use std::process::Command;

use mcx_tools::{
    lab::{Options, Temporary, process::free_port},
    wait_until,
};
use serde_json::json;

use crate::world::{PATIENCE, RIGHTS, SERVICES, Text};

/// Who hears it, an element, and its value.
type Heard = (&'static str, &'static str, &'static str);

#[test]
fn sipp_drives_the_story_for_every_service() {
    let core = free_port().unwrap();
    let mut lab = Temporary::up(Options { core: Some(core), ..Options::default() }).unwrap();
    let names = ["driver", "controller", "late"];
    let user = |name| {
        (
            name,
            json!({"mc_id": format!("sip:{name}@mcx.example"), "public_id": format!("sip:{name}@ims.example"), "permissions": RIGHTS}),
        )
    };
    let area = |kind, radius| json!({"kind": kind, "group": "yard", "buffer_m": radius, "geometry": {"type": "Point", "coordinates": [2.2945, 48.8584]}});
    let configuration = json!({
        "users": names.map(user).into_iter().collect::<serde_json::Value>(),
        "groups": {"yard": {"group_id": "sip:yard@mcx.example", "members": names, "emergency_alerts": true}},
        "areas": {"wide": area("group", 2000), "narrow": area("emergency-alert", 100)},
    });
    lab.client().expect("POST", "/configuration", &configuration).unwrap();
    wait_until("the areas", PATIENCE, || {
        Ok(lab.rpc("node0", &["mcx.status"])?.contains("areas: 2").then_some(()))
    })
    .unwrap();

    let directory = lab.directory.clone();
    let sipp = |scenario: &str| {
        let mut command = Command::new("sipp");
        let file = format!("{}/sipp/{scenario}.xml", env!("CARGO_MANIFEST_DIR"));
        command.current_dir(&directory).args([
            "-nostdin",
            "-i",
            "127.0.0.1",
            "-mi",
            "127.0.0.1",
            "-ci",
            "127.0.0.1",
            "-timeout",
            "120s",
            "-timeout_error",
            "-sf",
            &file,
        ]);
        command
    };
    let heard = directory.join("heard.log");
    lab.launch(
        "sipp",
        sipp("answer").args(["-p", &core.port().to_string(), "-trace_logs", "-log_file"]).arg(&heard),
    )
    .unwrap();
    let mut count = 0;
    for service in SERVICES {
        // The latitudes are 1.1 km from the centre, and the centre itself.
        let steps: [(&str, &str, &str, &[Heard]); 9] = [
            ("affiliate", "controller", "", &[]),
            ("report", "driver", "4553000", &[("driver", "group-geo-area-ind", "true")]),
            ("affiliate", "driver", "", &[]),
            ("report", "driver", "4553932", &[("driver", "emergency-alert-area-ind", "true")]),
            (
                "alert",
                "driver",
                "true",
                &[("controller", "alert-ind", "true"), ("driver", "alert-ind-rcvd", "true")],
            ),
            ("report", "late", "4553000", &[("late", "group-geo-area-ind", "true")]),
            ("affiliate", "late", "", &[("late", "calling-user-id", "sip:driver@mcx.example")]),
            (
                "alert",
                "driver",
                "false",
                &[
                    ("controller", "alert-ind", "false"),
                    ("driver", "alert-ind", "false"),
                    ("late", "alert-ind", "false"),
                ],
            ),
            ("report", "driver", "4553000", &[("driver", "emergency-alert-area-ind", "false")]),
        ];
        for (scenario, user, value, expected) in steps {
            let keys = [["-key", "mc", service], ["-key", "user", user], ["-key", "value", value]];
            let run = sipp(scenario)
                .args(["-m", "1", "-r", "1000", "-p", &free_port().unwrap().port().to_string()])
                .args(keys.concat())
                .arg(lab.nodes[0].sip.to_string())
                .output()
                .unwrap();
            assert!(run.status.success(), "{scenario}: {}", String::from_utf8_lossy(&run.stderr));
            let mut news = wait_until("the notifications", PATIENCE, || {
                let all: Vec<String> = std::fs::read_to_string(&heard)
                    .unwrap_or_default()
                    .split_inclusive("=====")
                    .filter(|text| text.ends_with("====="))
                    .map(|text| text.trim_start().to_owned())
                    .collect();
                Ok((all.len() >= count + expected.len()).then(|| all[count..].to_vec()))
            })
            .unwrap();
            assert_eq!(news.len(), expected.len(), "{news:?}");
            count += news.len();
            news.sort();
            for (text, (name, element, value)) in news.into_iter().zip(expected) {
                Text(text)
                    .has(&format!("MESSAGE sip:{name}@ims.example"))
                    .has(&format!("<{service}info"))
                    .says(element, value)
                    .validated();
            }
        }
    }
}
