//! Debian's S-CSCF as the lab's core, with the lab's own [HSS](super::hss).

use std::{fs, net::SocketAddr, process::Command};

use anyhow::{Context, Result};

use super::{Lab, kamailio::quoted};

/// What Kamailio's `presence` looks for in its database. The S-CSCF needs that module.
const PRESENCE_TABLES: [&str; 4] = ["version", "presentity", "active_watchers", "watchers"];
const DNS_TTL_S: &str = "31536000";

impl Lab {
    /// The part of the core's configuration that follows the preamble.
    pub(super) fn scscf_script(&self, hss: SocketAddr) -> Result<String> {
        let (diameter, tables) = (self.directory.join("diameter.xml"), self.scratch.join("presence"));
        let port = hss.port();
        fs::write(
            &diameter,
            format!(
                r#"<DiameterPeer FQDN="scscf.ims.example" Realm="ims.example" Vendor_Id="10415" Product_Name="mcx lab"
    AcceptUnknownPeers="0" DropUnknownOnDisconnect="1" Tc="30" Workers="1" QueueLength="32" TransactionTimeout="5">
  <Peer FQDN="localhost" Realm="ims.example" port="{port}"/>
  <Auth id="16777216" vendor="10415"/>
  <SupportedVendor vendor="10415"/>
  <DefaultRoute FQDN="localhost" metric="10"/>
</DiameterPeer>
"#
            ),
        )?;
        fs::create_dir_all(&tables)?;
        let empty = self.options.system.path("/usr/share/kamailio/dbtext/kamailio");
        for table in PRESENCE_TABLES {
            fs::copy(empty.join(table), tables.join(table))
                .context("Kamailio's db_text tables are not installed")?;
        }
        let ports: Vec<_> = self.nodes.iter().map(|node| node.sip.port().to_string()).collect();
        let definitions = [
            ("PRESENCE_URL", quoted(format!("text://{}", tables.display()))),
            ("DIAMETER_FILE", quoted(diameter.display())),
            ("OWN_URI", quoted(format!("sip:{}", self.core))),
            ("OWN_ADDRESS", quoted(self.core)),
            ("NODE_PORTS", quoted(format!("^({})$", ports.join("|")))),
        ];
        let definitions = definitions.map(|(name, value)| format!("#!define {name} {value}\n")).concat();
        Ok(definitions + include_str!("scscf.cfg"))
    }

    pub(super) fn hss_command(&self, listen: SocketAddr) -> Command {
        let mut command = Command::new(self.binaries.join("mcx-tools"));
        command.args(["hss", &listen.port().to_string()]);
        command
    }

    /// Call when the S-CSCF has started. The PSI's host goes into its DNS cache, with the first node as its server.
    pub(super) fn finish_scscf_start(&self) -> Result<()> {
        let port = self.nodes[0].sip.port().to_string();
        self.rpc("core", &["dns.add_a", "mcx.example", DNS_TTL_S, "s:127.0.0.1", "0"])?;
        self.rpc(
            "core",
            &["dns.add_srv", "_sip._udp.mcx.example", DNS_TTL_S, "0", "1", &port, "mcx.example", "0"],
        )?;
        let has_hss = |peers: String| peers.contains("I_Open");
        self.await_ready("core", || self.rpc("core", &["cdp.list_peers"]).is_ok_and(has_hss))
    }
}
