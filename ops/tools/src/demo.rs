//! The railway story, played through REST and real SIP by the reference client.

use std::{ops::Range, sync::atomic::Ordering::Relaxed, time::Duration};

use anyhow::{Context, Result, ensure};
use mcx_geofence::{Geometry, Point};
use mcx_ue::{AlertState, Cancel, Event, Network, Peer, Profile, Purpose, Received, Ue};
use mcx_wire::{Service, Time, Uri, location::Fix, pidf::Topic};
use serde_json::{Value, json};

use crate::{
    Api, INTERRUPTED,
    lab::{Lab, Options, Temporary},
    wait_until,
};

const CONFIGURATION: &str = include_str!("../../demo.json");
const PATIENCE: Duration = Duration::from_secs(20);
const SPEED_KMH: f64 = 160.0;
/// The time between two fixes, on the trains' clocks.
const STEP_S: i64 = 2;
/// Between these metres along the line there is radio coverage, but no satellite is seen.
const TUNNEL_M: Range<f64> = 14_000.0..18_000.0;

/// A client, and its place on the line if it is a train.
struct Actor<'l> {
    name: &'static str,
    ue: Ue,
    line: &'l [(Point, f64)],
    metres: f64,
    /// 1 eastward, -1 westward.
    way: f64,
    clock: Time,
    /// Events that have been printed, but not yet waited for.
    seen: Vec<Event>,
}

impl<'l> Actor<'l> {
    fn switch_on(lab: &Lab, name: &'static str, line: &'l [(Point, f64)], km: f64, way: f64) -> Result<Self> {
        let profile = Profile::new(
            Service::Mcptt,
            format!("sip:{name}@mcx.example").parse()?,
            lab.participating_psi.parse()?,
        );
        let network = Network {
            server: Peer { address: lab.core, tcp: false },
            listen: ([127, 0, 0, 1], 0).into(),
            public_id: format!("sip:{name}@ims.example").parse()?,
        };
        let mut actor = Self {
            name,
            ue: Ue::start(profile, network)?,
            line,
            metres: km * 1000.0,
            way,
            clock: chrono::Utc::now(),
            seen: Vec::new(),
        };
        actor.ue.register();
        actor.sees("the registration", |event| matches!(event, Event::Answered { status: 200, .. }))?;
        actor.ue.with(|client| client.authorise(None));
        actor.sees("the authorisation", |event| {
            matches!(event, Event::Answered { purpose: Purpose::Authorise, status: 200, .. })
        })?;
        for topic in [Topic::Affiliation, Topic::Alias] {
            actor.ue.with(|client| client.subscribe(topic));
            actor.sees("the first NOTIFY", |event| matches!(event, Event::Received(Received::Status { presence }) if presence.topic == topic))?;
        }
        Ok(actor)
    }

    /// The radio starts again where it stands, with the same identity and client ID, and remembers nothing.
    fn reboot(self, lab: &Lab) -> Result<Self> {
        let Self { name, ue, line, metres, way, clock, seen: _ } = self;
        drop(ue);
        let rebooted = Self::switch_on(lab, name, line, metres / 1000.0, way)?;
        // Its clock has run ahead of life with the train, and goes on from there.
        Ok(Self { clock, ..rebooted })
    }

    fn print(&self, event: &Event) {
        let is_routine = match event {
            Event::Answered { purpose, status, .. } => {
                *status == 200
                    && matches!(purpose, Purpose::Register | Purpose::Subscribe | Purpose::Report { .. })
            }
            Event::Received(Received::Status { presence }) => {
                presence.tuples.iter().all(|tuple| tuple.entries.is_empty())
            }
            _ => false,
        };
        if !is_routine {
            println!("   {:<11} {event}", self.name);
        }
    }

    /// Waits for an event that has not been waited for before.
    fn sees(&mut self, what: &str, test: impl Fn(&Event) -> bool) -> Result<()> {
        if self.seen.extract_if(.., |event| test(event)).next().is_none() {
            let mut others = Vec::new();
            let observe = |event: &Event| {
                self.print(event);
                others.extend((!test(event)).then(|| event.clone()));
            };
            self.ue
                .wait_for(what, PATIENCE, observe, |event| test(event).then_some(()))
                .context(self.name)?;
            self.seen.append(&mut others);
        }
        Ok(())
    }

    fn hears_alert(&mut self, raised: bool, from: &Uri) -> Result<()> {
        self.sees("the notification", |event| {
            matches!(event, Event::Received(Received::Emergency { info, .. }) if info.alert_ind == Some(raised) && info.calling_user_id.as_ref() == Some(from))
        })
    }

    fn hears_adhoc_alert(&mut self, raised: bool) -> Result<()> {
        self.sees("the ad hoc notification", |event| {
            matches!(event, Event::Received(Received::Emergency { info, .. }) if info.adhoc_alert_ind == Some(raised))
        })
    }

    fn has_receipt(&mut self, raised: bool) -> Result<()> {
        self.sees("the 200", |event| {
            matches!(
                event,
                Event::Answered { purpose: Purpose::Alert { .. } | Purpose::Cancel { .. }, status: 200, .. }
            )
        })?;
        self.sees("the receipt", |event| matches!(event, Event::Received(Received::Receipt { info }) if info.alert_ind == Some(raised)))
    }

    fn is_confirmed(&mut self, uri: &Uri) -> Result<()> {
        self.sees("the 200", |event| {
            matches!(
                event,
                Event::Answered {
                    purpose: Purpose::Affiliate { .. } | Purpose::Activate { .. },
                    status: 200,
                    ..
                }
            )
        })?;
        self.sees("the NOTIFY", |event| matches!(event, Event::Received(Received::Status { presence }) if presence.tuples.iter().any(|tuple| tuple.uris().contains(uri))))
    }

    /// Moves on by one fix, and turns round at the ends of the line.
    fn step(&mut self) -> Fix {
        let (from, length) = (
            Geometry::point_along(self.line, self.metres),
            self.line.last().map_or(0.0, |&(_, along)| along),
        );
        let stride = SPEED_KMH / 3.6 * STEP_S as f64;
        if !(0.0..=length).contains(&(self.metres + self.way * stride)) {
            self.way = -self.way;
        }
        (self.metres, self.clock) =
            (self.metres + self.way * stride, self.clock + chrono::TimeDelta::seconds(STEP_S));
        let to = Geometry::point_along(self.line, self.metres);
        let (speed_kmh, heading_deg) = (Some(SPEED_KMH as f32), Some(from.bearing_deg(to) as f32));
        let fix = Fix {
            latitude: to.latitude,
            longitude: to.longitude,
            speed_kmh,
            heading_deg,
            time: Some(self.clock),
            ..Fix::default()
        };
        if !TUNNEL_M.contains(&self.metres) {
            self.ue.with(|client| client.move_to(fix, self.clock));
        }
        fix
    }

    /// Drives to a kilometre point, faster than life, and gives the last fix.
    fn drive_to(&mut self, km: f64) -> Result<Fix> {
        if !self.ue.with(|client| client.is_configured()) {
            self.sees("the reporting configuration", |event| {
                matches!(event, Event::Received(Received::LocationConfiguration { .. }))
            })?;
        }
        loop {
            let fix = self.step();
            self.sees("the answer to a report", |event| {
                matches!(event, Event::Answered { purpose: Purpose::Report { .. }, status: 200, .. })
            })?;
            ensure!(!INTERRUPTED.load(Relaxed), "interrupted");
            if (km * 1000.0 - self.metres) * self.way <= 0.0 {
                return Ok(fix);
            }
        }
    }

    fn enters_group_area(&mut self, km: f64, group: &Uri) -> Result<Fix> {
        let fix = self.drive_to(km)?;
        self.sees("the group area notification", |event| {
            matches!(event, Event::Received(Received::GroupArea { inside: true, .. }))
        })?;
        self.is_confirmed(group).map(|()| fix)
    }
}

fn provision(api: &Api, configuration: &Value) -> Result<()> {
    for section in
        ["location_profiles", "users", "groups", "functional_aliases", "lines", "areas", "alert_rules"]
    {
        for (id, body) in configuration[section].as_object().into_iter().flatten() {
            let path = format!("/{}/{id}", section.replace('_', "-"));
            let reply = api.call("PUT", &path, body)?;
            println!("   PUT /api/v1{path}: {}", reply.status);
            ensure!(reply.status == 201, "{}", reply.body);
        }
    }
    Ok(())
}

fn warned_in_the_tunnel(api: &Api, train: &mut Actor<'_>) -> Result<()> {
    train.ue.with(|client| client.clear_emergency());
    train.drive_to(TUNNEL_M.start / 1000.0 - 0.1)?;
    println!("   {:<11} sends no more fixes", train.name);
    train.sees("the warning in the tunnel", |event| {
        matches!(event, Event::Received(Received::AlertArea { inside: true, .. }))
    })?;
    let is_of_flood = |event: &Value| event["data"]["area"] == "flood";
    let mut entry = wait_until("its event", PATIENCE, || {
        Ok(api.items("/events?type=mcx.area.entered")?.into_iter().find(is_of_flood))
    })?;
    let data = entry["data"].take();
    let km = data["km"].as_f64().context("the entry has no kilometre point")?;
    let flood = api.get("/areas/flood")?["stretch"]["from_km"].as_f64().context("the flood is no stretch")?;
    let ahead_s = (flood - km) / SPEED_KMH * 3600.0;
    println!(
        "   GET /api/v1/events: warned at line {}, km {km:.1}, estimated {}: {ahead_s:.0} s before the flood",
        data["line"], data["estimated"]
    );
    ensure!(
        data["estimated"] == true && ahead_s >= 54.0,
        "the warning should come in time, and by an estimate"
    );
    train.has_receipt(true)
}

/// The rule picks those who are `addressed`, and the controller adds the `bystander`. Gives the API as the controller sees it.
fn handle_an_incident<'l>(
    lab: &Lab,
    driver: &mut Actor<'l>,
    mut addressed: [&mut Actor<'l>; 2],
    bystander: &mut Actor<'l>,
) -> Result<Api> {
    println!(
        "\n10. The driver of train 902 presses the emergency button. The rule picks the controller, and train 815, which can get there in two minutes."
    );
    driver.ue.with(|client| client.adhoc_alert(""))?;
    addressed.iter_mut().try_for_each(|actor| actor.hears_adhoc_alert(true))?;

    println!("\n11. The controller takes charge, adds train 4711, writes a note, and ends the incident.");
    let token = lab.client().expect(
        "POST",
        "/tokens",
        &json!({"id": "desk", "role": "admin", "user": "controller"}),
    )?;
    let desk = Api::new(&lab.api, token["token"].as_str().context("there is no token")?);
    let alert = wait_until("the alert's record", PATIENCE, || Ok(desk.items("/alerts")?.pop()))?;
    let path = format!("/alerts/{}", alert["id"].as_str().context("the alert has no id")?);
    let act = |action: &str, body: Value| {
        println!("   POST /api/v1{path}/{action}");
        desk.expect("POST", &format!("{path}/{action}"), &body)
    };
    act("take-charge", Value::Null)?;
    act("recipients", json!({"user": bystander.name}))?;
    bystander.hears_adhoc_alert(true)?;
    act("notes", json!({"text": "A tree on the line. It has been cleared."}))?;
    act("end", Value::Null)?;
    addressed.into_iter().chain([bystander]).try_for_each(|actor| actor.hears_adhoc_alert(false))?;

    println!("\n12. The inquiry reads the report.\n   GET /api/v1{path}/report");
    let report = desk.get(&format!("{path}/report"))?;
    for entry in report["timeline"].as_array().context("the report has no timeline")? {
        let [time, what, user, detail] =
            ["time", "what", "user", "detail"].map(|field| entry[field].as_str().unwrap_or_default());
        println!("   {} {what:<15} {user:<11} {detail}", time.get(11..23).unwrap_or(time));
    }
    Ok(desk)
}

/// Gives the clients, and the API as the controller sees it.
fn story<'l>(lab: &Lab, line: &'l [(Point, f64)]) -> Result<(Vec<Actor<'l>>, Api)> {
    let api = lab.client();
    let (group, alias, driver): (Uri, Uri, Uri) = (
        "sip:valley@mcx.example".parse()?,
        "sip:driver.4711@mcx.example".parse()?,
        "sip:train-4711@mcx.example".parse()?,
    );
    println!(
        "\n2. The controller affiliates to the valley's group, and the driver of train 4711 takes up the alias."
    );
    let mut controller = Actor::switch_on(lab, "controller", line, 0.0, 0.0)?;
    controller.ue.with(|client| client.affiliate(std::slice::from_ref(&group), &[]));
    controller.is_confirmed(&group)?;
    let mut first = Actor::switch_on(lab, "train-4711", line, 0.5, 1.0)?;
    first.ue.with(|client| client.activate(std::slice::from_ref(&alias), &[], false));
    first.is_confirmed(&alias)?;

    println!("\n3. Train 4711 crosses into the valley's group area, is told, and affiliates.");
    first.enters_group_area(3.0, &group)?;

    println!(
        "\n4. Train 902 runs the other way. It is in the alert area before the landslide at km 8, but heading away."
    );
    let mut opposite = Actor::switch_on(lab, "train-902", line, 7.9, -1.0)?;
    let fix = opposite.enters_group_area(7.0, &group)?;
    let is_stored = |position: Value| {
        position["longitude"].as_f64().is_some_and(|longitude| (longitude - fix.longitude).abs() < 1e-4)
    };
    wait_until("its position", PATIENCE, || {
        Ok(api.get("/users/train-902/location").is_ok_and(is_stored).then_some(()))
    })?;
    let verdict = api.expect("POST", "/areas/evaluate", &json!({"user": "train-902"}))?["others"][0].clone();
    println!(
        "   POST /api/v1/areas/evaluate: {} m from {}, failed {}",
        verdict["distance_m"], verdict["area"], verdict["failed"]
    );
    ensure!(
        verdict["distance_m"] == 0.0 && verdict["failed"] == json!(["direction"]),
        "train 902 should be in the area and fail on direction only"
    );

    println!(
        "\n5. Train 4711 enters the same area, towards the landslide. It alone is told, and raises an alert."
    );
    first.drive_to(6.2)?;
    first.sees("the alert area notification", |event| {
        matches!(event, Event::Received(Received::AlertArea { inside: true, .. }))
    })?;
    first.has_receipt(true)?;
    controller.hears_alert(true, &driver)?;
    opposite.hears_alert(true, &driver)?;

    println!("\n6. Train 815 arrives late. It enters the valley, affiliates, and hears the alert too.");
    let mut late = Actor::switch_on(lab, "train-815", line, 0.5, 1.0)?;
    late.enters_group_area(2.5, &group)?;
    late.hears_alert(true, &driver)?;
    let alert = wait_until("the deliveries to be recorded", PATIENCE, || {
        Ok(api.items("/alerts")?.pop().filter(|alert| alert["delivered"] == 3))
    })?;
    println!(
        "   GET /api/v1/alerts: from {} on {}, heard by {} of {}",
        alert["originator"], alert["group"], alert["delivered"], alert["recipients"]
    );

    println!("\n7. The radio of train 815 reboots. It authorises again, and hears the alert again.");
    let mut late = late.reboot(lab)?;
    late.hears_alert(true, &driver).context("the radio that rebooted did not hear the alert again")?;

    println!("\n8. The driver cancels the alert.");
    first.ue.with(|client| client.cancel(Cancel::default()))?;
    first.has_receipt(false)?;
    [&mut controller, &mut opposite, &mut late]
        .into_iter()
        .try_for_each(|actor| actor.hears_alert(false, &driver))?;
    ensure!(
        api.items("/alerts")?.is_empty()
            && first.ue.with(|client| client.alert_state()) == AlertState::NoAlert,
        "the alert is still outstanding"
    );
    ensure!(
        !opposite.seen.iter().any(|event| matches!(event, Event::Received(Received::AlertArea { .. }))),
        "train 902 was notified"
    );

    println!(
        "\n9. Train 4711 runs on, past the junction and round the curve, into a tunnel where it has no fix. The track is flooded at km 17."
    );
    warned_in_the_tunnel(&api, &mut first)?;
    controller.hears_alert(true, &driver)?;
    first.ue.with(|client| client.cancel(Cancel::default()))?;
    first.has_receipt(false)?;
    controller.hears_alert(false, &driver)?;
    let desk = handle_an_incident(lab, &mut opposite, [&mut controller, &mut late], &mut first)?;
    println!("\nEvery step happened.");
    Ok((vec![controller, first, opposite, late], desk))
}

pub fn run(once: bool) -> Result<()> {
    println!("Starting Postgres, Kamailio with mcx.so, mcx-admin, and a stand-in for the IMS core.");
    let lab = Temporary::up(Options::default())?;
    let configuration: Value = serde_json::from_str(CONFIGURATION)?;
    let line = serde_json::from_value::<Geometry>(configuration["lines"]["valley-line"]["geometry"].clone())?
        .chainage()?;
    println!(
        "\n1. The operator provisions users, a group, a line with a branch, three areas and an alert rule."
    );
    provision(&lab.client(), &configuration)?;
    let areas = || Ok(lab.rpc("node0", &["mcx.status"])?.contains("areas: 3").then_some(()));
    wait_until("the node to have the areas", PATIENCE, areas)?;
    let (mut actors, desk) =
        story(&lab, &line).inspect_err(|_| eprintln!("The node's log:\n{}", lab.log("node0")))?;

    // A browser sends no fragment, so the token reaches no server's or proxy's log.
    println!("\nConsole:     {}/#token={}", lab.api, desk.token);
    println!("Swagger UI:  {}/docs\nToken:       {}", lab.api, lab.token);
    println!(
        "SIP:         {} (the core), {} (the node)\nLab:         {}",
        lab.core,
        lab.nodes[0].sip,
        lab.directory.display()
    );
    if !once {
        println!(
            "\nThe trains keep running, and raise an alert at each approach to the landslide or the flood. Ctrl-C ends the demo."
        );
    }
    while !once && !INTERRUPTED.load(Relaxed) {
        std::thread::sleep(Duration::from_secs(STEP_S as u64));
        for actor in &mut actors {
            if actor.way != 0.0 {
                actor.step();
            }
            while let Some(event) = actor.ue.next_event(Duration::ZERO) {
                actor.print(&event);
            }
            // Once the controller has cancelled the alert, the driver is at ease again.
            actor.ue.with(|client| {
                (client.alert_state() == AlertState::NoAlert).then(|| client.clear_emergency())
            });
        }
    }
    Ok(())
}
