//! The UE initial configuration (TS 24.484 §7.2), which a handset reads before it has a token.

use mcx_wire::{Service, xml::Writer};

use crate::{Document, Settings, boolean, leaves, spelt};

/// Of this project's own element, `<sip-core>`.
pub const EXTENSION_NAMESPACE: &str = "urn:mcx:documents:1";

/// The timers of floor control, in seconds.
const TIMERS: [(&str, &str); 5] = [("T100", "2"), ("T101", "2"), ("T103", "4"), ("T104", "2"), ("T132", "2")];

pub fn initial_configuration(settings: &Settings) -> Document {
    let attributes = [("xmlns", "urn:3gpp:mcptt:mcpttUEinitConfig:1.0"), ("domain", settings.domain())];
    let text = Writer::document("mcptt-UE-initial-configuration", &attributes, |writer| {
        writer.element("on-network", &[], |writer| on_network(writer, settings));
    });
    Document::new("application/vnd.3gpp.mcptt-ue-init-config+xml", text)
}

fn on_network(writer: &mut Writer, settings: &Settings) {
    let (root, psi, apn) = (&*settings.root, settings.psi.as_str(), &*settings.apn);
    writer.element("Timers", &[], |writer| leaves(writer, &TIMERS));
    writer.element("HPLMN", &[("PLMN", &settings.plmn)], |writer| {
        let connections =
            [("MCPTT-to-con-ref", apn), ("MC-common-core-to-con-ref", apn), ("MC-ID-to-con-ref", apn)];
        writer.element("service", &[], |writer| leaves(writer, &connections));
    });
    writer.element("App-Server-Info", &[], |writer| {
        writer.leaf("idms-auth-endpoint", &settings.authorization_endpoint);
        writer.leaf("idms-token-endpoint", &settings.token_endpoint);
        leaves(writer, &[("http-proxy", ""), ("gms", root), ("cms", root)]);
        writer.leaf("kms", settings.kms.as_deref().unwrap_or_default());
        writer
            .element("tls-tunnel-auth-method", &[], |writer| boolean(writer, "mutual-authentication", false));
    });
    leaves(
        writer,
        &[
            ("GMS-URI", psi),
            ("group-creation-XUI", ""),
            ("GMS-XCAP-root-URI", root),
            ("CMS-XCAP-root-URI", root),
        ],
    );
    boolean(writer, "integrity-protection-enabled", false);
    boolean(writer, "confidentiality-protection-enabled", false);
    writer.extensions(|writer| {
        for service in Service::ALL {
            writer.element(&format!("{}-Service-Details", spelt(service)), &[], |writer| {
                boolean(writer, "IPv6-Required", false);
                writer.leaf("Server-URI", psi);
            });
        }
    });
    if let Some(core) = &settings.sip_core {
        writer.element("sip-core", &[("xmlns", EXTENSION_NAMESPACE)], |writer| writer.text(core));
    }
}
