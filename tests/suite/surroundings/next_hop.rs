//! Next hops that fail. Each hop is a Kamailio that passes requests on to the test's clients, and DNS is dnsmasq.

use std::{
    collections::HashSet,
    fs,
    net::{SocketAddr, TcpStream, UdpSocket},
    process::Command,
    time::{Duration, Instant},
};

use mcx_tools::lab::{Options, kamailio::quoted, process::free_port, system::System};

use super::{awaits_metric, reconfigure, yard};
use crate::{
    messages::*,
    notices::Notice,
    world::{PATIENCE, Text, World, receive},
};

/// Far less than the 32 s after which Kamailio gives a request up. The tests of `Hops` have the exact times.
const SOON: Duration = Duration::from_secs(15);

fn yard_with_bob() -> World {
    let mut w = yard(Options::default());
    w.affiliate("bob", &["yard"]);
    w
}

/// What passes through it gets the header `Hop` with its name.
fn start_hop(w: &mut World, name: &str, address: SocketAddr) {
    start_hop_that(w, name, address, "t_relay();");
}

fn start_hop_that(w: &mut World, name: &str, address: SocketAddr, action: &str) {
    let lab = &mut w.host().lab;
    let route = format!(
        r#"loadmodule "textops.so"
        request_route {{
            if ($hdr(Max-Forwards) == "0") {{ send_reply("483", "Too Many Hops"); exit; }}
            append_hf("Hop: {name}\r\n");
            $du = "sip:{}";
            {action}
        }}"#,
        lab.core
    );
    fs::write(lab.directory.join(format!("{name}.cfg")), lab.preamble(name, address).unwrap() + &route)
        .unwrap();
    let mut command = lab.kamailio(name).unwrap();
    lab.launch(name, command.arg("-DD")).unwrap();
    lab.await_ready(name, || lab.rpc(name, &["core.uptime"]).is_ok()).unwrap();
}

/// `core.example` has these ports of 127.0.0.1 as its SRV targets, in order. Its records last a second.
fn start_dns(w: &mut World, targets: &[SocketAddr], more: &[String]) -> String {
    let (lab, address) = (&mut w.host().lab, free_port().unwrap());
    let mut command = Command::new(System::INSTALLED.program("dnsmasq").unwrap());
    let plain = "--keep-in-foreground --conf-file=/dev/null --pid-file= --no-resolv --no-hosts --bind-interfaces \
        --listen-address=127.0.0.1 --local=/example/ --local-ttl=1 --host-record=hop.example,127.0.0.1";
    command.args(plain.split_whitespace()).arg(format!("--port={}", address.port())).args(more);
    for (priority, target) in targets.iter().enumerate() {
        command.arg(format!("--srv-host=_sip._udp.core.example,hop.example,{},{priority}", target.port()));
    }
    lab.launch("dns", &mut command).unwrap();
    lab.await_ready("dns", || TcpStream::connect(address).is_ok()).unwrap();
    address.to_string()
}

/// Run with `--nocapture` to see how long it took.
#[track_caller]
fn bob_hears_soon(w: &mut World, case: &str, since: Instant) -> Text {
    let heard = w.host().answer_by(since + SOON, "bob", 200).expect("bob has not heard");
    eprintln!("{case}: heard after {:.2?}", since.elapsed());
    heard.says("alert-ind", "true")
}

fn cancel(w: &mut World) {
    w.emergency("ann", "yard", CANCEL).is(200);
    w.is_told("bob", Notice::Cancellation);
}

#[test]
fn an_alert_whose_connection_was_refused_is_heard_once_the_hop_is_back() {
    let (w, hop) = (&mut yard_with_bob(), free_port().unwrap());
    start_hop(w, "a", hop);
    reconfigure(w, &[("next_hop", &format!("sip:{hop};transport=tcp"))]);
    w.signals("cy", CANCEL);
    for is_noticed in [false, true] {
        w.host().lab.kill("a").unwrap();
        w.emergency("ann", "yard", RAISE).is(200);
        if is_noticed {
            awaits_metric(w, "mcx_next_hops_up{node=\"node0\"} 0");
        }
        start_hop(w, "a", hop);
        bob_hears_soon(w, "connection refused", Instant::now());
        cancel(w);
    }
    awaits_metric(w, &format!("mcx_next_hop_up{{hop=\"sip:{hop};transport=tcp\",node=\"node0\"}} 1"));
}

#[test]
fn an_alert_that_is_cancelled_while_its_hop_is_away_is_not_sent_after_all() {
    let (w, hop) = (&mut yard_with_bob(), free_port().unwrap());
    reconfigure(w, &[("next_hop", &format!("sip:{hop};transport=tcp"))]);
    w.emergency("ann", "yard", RAISE).is(200);
    w.emergency("ann", "yard", CANCEL).is(200);
    start_hop(w, "a", hop);
    w.hears("bob").says("alert-ind", "false");
}

#[test]
fn a_silent_resolver_holds_nothing_up_and_the_last_address_stays_in_use() {
    let w = &mut yard_with_bob();
    let core = w.host().core.address();
    let dns = start_dns(w, &[core], &[]);
    reconfigure(w, &[("next_hop", "sip:core.example"), ("dns_servers", &dns)]);
    w.signals("cy", CANCEL);
    w.host().lab.freeze("dns", true);
    awaits_metric(w, "mcx_next_hop_resolved{name=\"sip:core.example\",node=\"node0\"} 0");
    let raised = Instant::now();
    w.emergency("ann", "yard", RAISE).is(200);
    bob_hears_soon(w, "silent resolver", raised);
    w.is_told("ann", Notice::AlertReceipt);
    cancel(w);
    w.is_told("ann", Notice::CancellationReceipt);

    // A node that starts now has no address, but still takes alerts.
    w.restart();
    w.emergency("ann", "yard", RAISE).is(200);
    awaits_metric(w, "mcx_next_hop_resolved{name=\"sip:core.example\",node=\"node0\"} 0");
    w.host().lab.freeze("dns", false);
    bob_hears_soon(w, "resolver silent from the start", Instant::now());
}

#[test]
fn with_the_first_srv_target_dead_the_second_is_used_and_the_first_gets_no_late_copy() {
    let (w, first) = (&mut yard_with_bob(), free_port().unwrap());
    start_hop(w, "a", first);
    let second = w.host().core.address();
    let dns = start_dns(w, &[first, second], &[]);
    reconfigure(w, &[("next_hop", "sip:core.example"), ("dns_servers", &dns)]);
    w.signals("cy", CANCEL).has("Hop: a");
    w.host().lab.kill("a").unwrap();
    let raised = Instant::now();
    w.emergency("ann", "yard", RAISE).is(200);
    bob_hears_soon(w, "first SRV target dead", raised).lacks("Hop: a");
    cancel(w);
    awaits_metric(w, &format!("mcx_next_hop_up{{hop=\"sip:{first}\",node=\"node0\"}} 0"));

    // Kamailio would repeat a request at least every 4 s. Twelve probes take longer than that.
    let (socket, mut probes) = (UdpSocket::bind(first).unwrap(), HashSet::new());
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    while probes.len() < 12 {
        probes.insert(receive(&socket).has("OPTIONS sip:").header("Call-ID"));
    }
}

#[test]
fn an_srv_target_whose_zone_is_silent_does_not_hide_the_others() {
    let (w, silent) = (&mut yard_with_bob(), UdpSocket::bind("127.0.0.1:0").unwrap());
    let lost_site = [
        "--srv-host=_sip._udp.core.example,hop.lost.example,5060,0".to_owned(),
        format!("--server=/lost.example/127.0.0.1#{}", silent.local_addr().unwrap().port()),
    ];
    let core = w.host().core.address();
    let dns = start_dns(w, &[core], &lost_site);
    reconfigure(w, &[("next_hop", "sip:core.example"), ("dns_servers", &dns)]);
    let raised = Instant::now();
    w.emergency("ann", "yard", RAISE).is(200);
    bob_hears_soon(w, "one SRV target's zone silent", raised);
    awaits_metric(w, "mcx_next_hop_resolved{name=\"sip:core.example\",node=\"node0\"} 0");
    cancel(w);
}

#[test]
fn a_frozen_hop_that_passes_an_alert_on_late_is_followed_by_the_cancellation_again() {
    let (w, first) = (&mut yard_with_bob(), free_port().unwrap());
    start_hop(w, "a", first);
    let list = format!("sip:{first}, sip:{}", w.host().core.address());
    reconfigure(w, &[("next_hop", &list), ("next_hop_probe_s", "3600")]);
    w.signals("cy", CANCEL).has("Hop: a");
    w.host().lab.freeze("a", true);
    let raised = Instant::now();
    w.emergency("ann", "yard", RAISE).is(200);
    bob_hears_soon(w, "first of a list frozen", raised).lacks("Hop: a");
    cancel(w);
    w.host().lab.freeze("a", false);
    w.is_told("bob", Notice::Alert).has("Hop: a");
    w.is_told("bob", Notice::Cancellation);
}

#[test]
fn a_hop_that_answers_probes_but_fails_every_request_is_passed_over() {
    let (w, first) = (&mut yard_with_bob(), free_port().unwrap());
    start_hop_that(w, "a", first, r#"send_reply("500", "Broken");"#);
    let list = format!("sip:{first}, sip:{}", w.host().core.address());
    reconfigure(w, &[("next_hop", &list)]);
    let raised = Instant::now();
    w.emergency("ann", "yard", RAISE).is(200);
    bob_hears_soon(w, "first of a list answers 500", raised);
}

#[test]
fn a_silent_client_is_not_taken_for_a_dead_hop() {
    let (w, first) = (&mut yard_with_bob(), free_port().unwrap());
    start_hop(w, "a", first);
    let second = UdpSocket::bind("127.0.0.1:0").unwrap();
    second.set_read_timeout(Some(PATIENCE)).unwrap();
    let list = format!("sip:{first};transport=tcp sip:{}", second.local_addr().unwrap());
    reconfigure(w, &[("next_hop", &list)]);
    w.signals("ann", RAISE);
    // The probes of the dead second hop only mark the time: these take more than 2 s.
    second.set_nonblocking(true).unwrap();
    while second.recv(&mut [0; 1]).is_ok() {}
    second.set_nonblocking(false).unwrap();
    (0..16).for_each(|_| drop(receive(&second).has("OPTIONS sip:")));
    w.hears("bob").has("Hop: a");
    w.is_quiet();
    Text(w.host().lab.log("node0")).lacks(&format!("sip:{first};transport=tcp does not answer"));
}

#[test]
fn the_hops_can_come_from_a_set_of_the_dispatcher() {
    let directory = tempfile::tempdir().unwrap();
    let (list, first, second) = (directory.path().join("list"), free_port().unwrap(), free_port().unwrap());
    fs::write(&list, format!("7 sip:{second} 0 1\n7 sip:{first} 0 9\n")).unwrap();
    let script = format!(
        "loadmodule \"dispatcher.so\"\nmodparam(\"dispatcher\", \"list_file\", {})\nmodparam(\"dispatcher\", \"flags\", 2)\n\
         request_route {{ route(MCX); }}",
        quoted(list.display())
    );
    let w = &mut yard(Options { script: Some(script), ..crate::host::with(&[("next_hop", "dispatcher:7")]) });
    w.affiliate("bob", &["yard"]);
    start_hop(w, "a", first);
    start_hop(w, "b", second);
    awaits_metric(w, "mcx_next_hops_up{node=\"node0\"} 2");
    w.signals("cy", CANCEL).has("Hop: a");

    let set_state = |w: &mut World, state, up| {
        w.host().lab.rpc("node0", &["dispatcher.set_state", state, "7", &format!("sip:{first}")]).unwrap();
        awaits_metric(w, &format!("mcx_next_hops_up{{node=\"node0\"}} {up}"));
    };
    set_state(w, "d", 1);
    w.signals("cy", CANCEL).has("Hop: b");
    set_state(w, "a", 2);
    w.host().lab.kill("a").unwrap();
    let raised = Instant::now();
    w.emergency("ann", "yard", RAISE).is(200);
    bob_hears_soon(w, "first of the dispatcher dead", raised).has("Hop: b");
}

#[test]
fn a_node_uri_may_be_a_name_and_use_tcp() {
    let w = &mut yard(Options { nodes: 2, ..Options::default() });
    let dns = start_dns(w, &[], &[]);
    let lab = &mut w.host().lab;
    for (name, sip) in [("node0", lab.nodes[0].sip), ("node1", lab.nodes[1].sip)] {
        lab.set_parameter(name, "dns_servers", &dns).unwrap();
        lab.set_parameter(name, "node_uri", &format!("sip:hop.example:{};transport=tcp", sip.port()))
            .unwrap();
        lab.stop(name).and_then(|()| lab.start(name)).unwrap();
    }
    w.on(0).affiliate("bob", &["yard"]);
    w.settle("bob", 0, (50.0, 4.0));
    w.settle("ann", 1, (50.0, 4.0));
    // An alert always makes a bulletin, so each node has the other's address by the end of this.
    w.signals("ann", RAISE);
    w.hears("bob");
    w.answers_are_on_record();
    w.host().lab.freeze("dns", true);
    w.host().lab.stop("postgres").unwrap();
    w.emergency("ann", "yard", CANCEL).is(200);
    let by_its_own_node = w.via(0);
    w.is_told("bob", Notice::Cancellation).has(&by_its_own_node);
}
