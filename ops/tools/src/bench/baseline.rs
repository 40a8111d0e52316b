//! Kamailio without mcx, for the product's costs to be set against.

use std::fs;

use anyhow::{Result, ensure};

use crate::lab::{Lab, kamailio::quoted, process::free_port};

pub const NAME: &str = "baseline";

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Baseline {
    /// A stateless 200.
    Floor,
    /// A 200 with a transaction.
    TransactionFloor,
    /// XPath in the script, then one call into PostGIS. It sends no notices.
    Scripted,
}

impl Baseline {
    /// Starts it under [`NAME`], and gives its address. The areas must have been provisioned.
    pub fn start(self, lab: &mut Lab) -> Result<std::net::SocketAddr> {
        let script = match self {
            Self::Floor => r#"request_route { sl_send_reply("200", "OK"); }"#.into(),
            Self::TransactionFloor => r#"request_route { t_newtran(); t_reply("200", "OK"); }"#.into(),
            Self::Scripted => {
                lab.cluster.connect()?.batch_execute(include_str!("scripted.sql"))?;
                let connection = quoted(format!("db=>{}", lab.database_url));
                format!("#!define CONNECTION {connection}\n{}", include_str!("scripted.cfg"))
            }
        };
        let address = free_port()?;
        fs::write(lab.directory.join(format!("{NAME}.cfg")), lab.preamble(NAME, address)? + &script)?;
        lab.launch(NAME, lab.kamailio(NAME)?.arg("-DD"))?;
        lab.await_ready(NAME, || lab.rpc(NAME, &["core.uptime"]).is_ok())?;
        Ok(address)
    }

    /// Stops it. The script must have done its work, or its cost says nothing.
    pub fn stop(self, lab: &mut Lab) -> Result<()> {
        lab.stop(NAME)?;
        if self == Self::Scripted {
            let mut database = lab.cluster.connect()?;
            let inside: i64 =
                database.query_one("SELECT count(*) FROM scripted.states WHERE areas <> '{}'", &[])?.get(0);
            ensure!(inside > 0, "the script found nobody in an area");
            database.batch_execute("DROP SCHEMA scripted CASCADE")?;
        }
        Ok(())
    }
}
