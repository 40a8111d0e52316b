//! The configurations of the lab's Kamailio instances.

use std::{
    fmt::Write,
    fs, io,
    net::SocketAddr,
    os::unix::fs::symlink,
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context, Result};

use super::Lab;

const NODE_ROUTE: &str = r#"
request_route {
    route(MCX);
    if (method == "OPTIONS") {
        send_reply("200", "OK");
    } else {
        send_reply("501", "Not MCX");
    }
}
"#;

/// Text as a string of Kamailio's language.
pub fn quoted(text: impl std::fmt::Display) -> String {
    format!("\"{}\"", text.to_string().replace('\\', "\\\\").replace('"', "\\\""))
}

fn modparam(name: &str, value: &str) -> String {
    let value = if value.parse::<i32>().is_ok() { value.to_owned() } else { quoted(value) };
    format!("modparam(\"mcx\", \"{name}\", {value})\n")
}

impl Lab {
    pub fn control_socket(&self, name: &str) -> PathBuf {
        self.scratch.join(format!("{name}.ctl"))
    }

    /// Searched for modules before the directory that all nodes share.
    fn own_modules(&self, name: &str) -> PathBuf {
        self.scratch.join(format!("{name}.modules"))
    }

    /// Gives one node another `libmcx.so`, from its next start on.
    pub fn use_module(&self, node: &str, file: &Path) -> Result<()> {
        self.node_index(node)?;
        let file = file.canonicalize().with_context(|| format!("there is no module {}", file.display()))?;
        // Kamailio refuses a parameter that the module does not have, as an earlier release's lacks this one.
        let has_it = fs::read(&file)?.windows(b"xcap_diff\0".len()).any(|text| text == b"xcap_diff\0");
        let (configuration, line) = (self.directory.join(format!("{node}.cfg")), modparam("xcap_diff", "1"));
        let text = fs::read_to_string(&configuration)?.replace(&format!("# {line}"), &line);
        fs::write(configuration, if has_it { text } else { text.replace(&line, &format!("# {line}")) })?;
        let directory = self.own_modules(node);
        fs::create_dir_all(&directory)?;
        let _ = fs::remove_file(directory.join("mcx.so"));
        Ok(symlink(file, directory.join("mcx.so"))?)
    }

    /// The start of every configuration: sockets, the usual modules, and RPC.
    pub fn preamble(&self, name: &str, address: SocketAddr) -> Result<String> {
        let own_modules = self.own_modules(name);
        let path = quoted(format!(
            "{}:{}:{}",
            own_modules.display(),
            self.scratch.display(),
            self.options.system.module_path()?.display()
        ));
        let mut text = format!(
            "#!KAMAILIO\ndebug=2\nchildren={}\nlisten=udp:{address}\nlisten=tcp:{address}\nauto_aliases=no\nmaxbuffer=8388608\n\
             tcp_rd_buf_size=65536\n#!ifndef KAMAILIO_5_6\nmsg_recv_max_size=65535\n#!endif\nmem_summary=0\nmpath={path}\n",
            self.options.workers
        );
        ["tm", "tmx", "sl", "pv", "xlog", "kex", "ctl"]
            .iter()
            .try_for_each(|module| writeln!(text, "loadmodule \"{module}.so\""))?;
        writeln!(
            text,
            "modparam(\"ctl\", \"binrpc\", {})",
            quoted(format!("unix:{}", self.control_socket(name).display()))
        )?;
        writeln!(
            text,
            "modparam(\"ctl\", \"binrpc_max_body_size\", 1024)\nmodparam(\"ctl\", \"binrpc_struct_max_body_size\", 64)"
        )?;
        Ok(text)
    }

    pub(super) fn write_configurations(&self) -> Result<()> {
        fs::write(self.directory.join("mcx.cfg"), include_str!("../../../kamailio/mcx.cfg"))?;
        for (index, node) in self.nodes.iter().enumerate() {
            let name = format!("node{index}");
            let urgent = node.urgent.map(|address| format!("#!define MCX_URGENT_SOCKET {address}\n"));
            let mut text =
                self.preamble(&name, node.sip)? + &urgent.unwrap_or_default() + "include_file \"mcx.cfg\"\n";
            let defaults = [
                ("db_url", self.cluster.url_through(node.link.unwrap_or(self.cluster.address))),
                ("participating_psi", self.participating_psi.clone()),
                ("controlling_psi", self.controlling_psi.clone()),
                ("peer_functions", self.peer_psi.clone()),
                ("next_hop", format!("sip:{}", self.core)),
                ("trusted_peers", "127.0.0.1".into()),
                ("node_name", name.clone()),
                ("node_uri", format!("sip:{}", node.urgent.unwrap_or(node.sip))),
                ("journal", self.directory.join(format!("{name}.journal")).display().to_string()),
                ("metrics_listen", node.metrics.to_string()),
                ("jwks_file", self.own_keys().unwrap_or_default().display().to_string()),
                ("xcap_diff", "1".into()),
            ];
            for (name, value) in defaults
                .into_iter()
                .chain(self.options.parameters.iter().map(|(name, value)| (&**name, value.clone())))
            {
                text += &modparam(name, &value);
            }
            fs::write(
                self.directory.join(format!("{name}.cfg")),
                text + self.options.script.as_deref().unwrap_or(NODE_ROUTE),
            )?;
        }
        if let Some(hss) = self.hss {
            fs::write(
                self.directory.join("core.cfg"),
                self.preamble("core", self.core)? + &self.scscf_script(hss)?,
            )?;
        } else if self.has_core() {
            let list = self.directory.join("dispatcher.list");
            let ordinary = self.nodes.iter().map(|node| format!("1 sip:{}\n", node.sip));
            let urgent = self.nodes.iter().filter_map(|node| Some(format!("2 sip:{}\n", node.urgent?)));
            fs::write(&list, ordinary.chain(urgent).collect::<String>())?;
            fs::write(
                self.directory.join("dispatcher.cfg"),
                include_str!("../../../kamailio/dispatcher.cfg"),
            )?;
            let text = format!(
                "{}#!define MCX_NODES {}\n{}",
                self.preamble("core", self.core)?,
                quoted(list.display()),
                include_str!("core.cfg")
            );
            fs::write(self.directory.join("core.cfg"), text)?;
        }
        Ok(())
    }

    /// From the node's next start on.
    pub fn set_parameter(&self, node: &str, name: &str, value: &str) -> Result<()> {
        let mut file = fs::File::options().append(true).open(self.directory.join(format!("{node}.cfg")))?;
        Ok(io::Write::write_all(&mut file, format!("\n{}", modparam(name, value)).as_bytes())?)
    }

    /// From the node's next start on.
    pub fn use_tcp_to_core(&self, node: &str) -> Result<()> {
        self.set_parameter(node, "next_hop", &format!("sip:{};transport=tcp", self.core))
    }

    /// Kamailio with `<name>.cfg`.
    pub fn kamailio(&self, name: &str) -> Result<Command> {
        // Under tlsf, Debian's S-CSCF hangs now and then.
        let allocator = if name == "core" && self.hss.is_some() { "qm" } else { "tlsf" };
        let mut command = Command::new(self.options.system.program("kamailio")?);
        command
            .args(["-E", "-m", "1024", "-M", "16", "-x", allocator, "-f"])
            .arg(self.directory.join(format!("{name}.cfg")))
            .arg("-Y")
            .arg(&self.scratch)
            .args(&self.options.kamailio_arguments);
        Ok(command)
    }

    /// Runs an RPC command through `kamcmd`.
    pub fn rpc(&self, name: &str, arguments: &[&str]) -> Result<String> {
        let socket = format!("unix:{}", self.control_socket(name).display());
        super::process::output(
            Command::new(self.options.system.program("kamcmd")?).args(["-s", &socket]).args(arguments),
        )
    }
}
