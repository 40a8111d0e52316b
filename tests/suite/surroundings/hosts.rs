//! The module beside other modules, sockets and scripts.

use std::fs;

use mcx_tools::lab::{
    Options,
    process::{free_port, output},
};

use super::{awaits_metric, reconfigure, yard};
use crate::{host::story, messages::*, world::Text};

#[test]
fn it_loads_first_and_after_each_module_with_global_symbols() {
    let w = &mut yard(Options::default());
    let lab = &mut w.host().lab;
    let file = lab.directory.join("node0.cfg");
    let (usual, own) = (fs::read_to_string(&file).unwrap(), "include_file \"mcx.cfg\"\n");
    let after = |module: &str| usual.replace(own, &format!("loadmodule \"{module}.so\"\n{own}"));
    let first =
        usual.replace(own, "").replace("loadmodule \"tm.so\"", "loadmodule \"mcx.so\"\nloadmodule \"tm.so\"");
    for script in [
        first.replace("route(MCX);", "mcx_handle();"),
        after("app_python3"),
        after("app_jsdt"),
        after("app_lua"),
    ] {
        fs::write(&file, script).unwrap();
        output(lab.kamailio("node0").unwrap().arg("-c")).unwrap();
    }
    w.restart();
    story(w);
}

#[test]
fn a_host_without_tcp_takes_the_answers_to_probes() {
    let w = &mut yard(Options::default());
    let lab = &mut w.host().lab;
    // The second hop is the node itself. By the time that the third is down, the others have answered.
    let (file, own) = (lab.directory.join("node0.cfg"), lab.nodes[0].sip);
    let script = fs::read_to_string(&file).unwrap().replace(&format!("listen=tcp:{own}"), "disable_tcp=yes");
    let answering = r#"if ($rm == "OPTIONS") { send_reply("200", "OK"); exit; } route(MCX);"#;
    fs::write(file, script.replace("route(MCX);", answering)).unwrap();
    let hops = format!("sip:{} sip:{own} sip:{}", lab.core, free_port().unwrap());
    reconfigure(w, &[("next_hop", &hops)]);
    awaits_metric(w, "mcx_next_hops_up{node=\"node0\"} 2");
    story(w);
}

#[test]
fn requests_leave_from_the_socket_that_is_named() {
    let (by_address, by_name) = (free_port().unwrap(), free_port().unwrap());
    let script = format!(
        "listen=udp:{by_address}\nlisten=udp:{by_name} name \"isc\"\nrequest_route {{ route(MCX); }}\n"
    );
    let w = &mut yard(Options { script: Some(script), ..Options::default() });
    for (socket, address) in [(format!("udp:{by_address}"), by_address), ("isc".into(), by_name)] {
        reconfigure(w, &[("send_socket", &socket)]);
        w.signals("ann", RAISE).has(&format!("Via: SIP/2.0/UDP {address};"));
    }
}

#[test]
fn an_identity_that_the_script_has_removed_is_not_believed_once_the_change_is_applied() {
    let script = r#"loadmodule "textops.so"
        loadmodule "textopsx.so"
        request_route {
            if ($hdr(Stranger) != $null) { remove_hf("P-Asserted-Identity"); msg_apply_changes(); }
            route(MCX);
        }"#;
    let w = &mut yard(Options { script: Some(script.into()), ..Options::default() });
    let refusal: Text =
        w.request("ann", "MESSAGE", &format!("{ICSI}Stranger: 1\r\n"), &[info("yard", RAISE)]);
    refusal.is(403).has("P-Asserted-Identity is missing");
    story(w);
}
