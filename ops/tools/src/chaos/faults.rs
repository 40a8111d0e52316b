//! The faults, and the order in which they come.

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, clap::ValueEnum)]
pub enum Fault {
    /// A user is taken out of the group during an alert, and put back.
    EditMembership,
    /// The area is moved or made wider during an alert, and put back.
    EditArea,
    /// For a while one client does not answer, and another answers 480.
    SilentClients,
    KillNode,
    RestartNode,
    /// A node is killed, and stays away until the others have taken over.
    LoseNode,
    StopPostgres,
    KillPostgres,
    FreezePostgres,
    CutConnections,
    /// A node is killed with changes that only its journal has.
    KillNodeWithoutPostgres,
    /// One node alone loses Postgres, for so long that it looks dead there.
    PartitionNode,
    /// A user gets another public identity while a node is down.
    ChangeIdentity,
}

/// `None` is a round without a fault. The rounds that excuse no repeat come together, so that the
/// harness waits only once for the repeats of earlier faults to pass.
pub const ROUNDS: [Option<Fault>; 14] = [
    None,
    Some(Fault::EditMembership),
    Some(Fault::EditArea),
    Some(Fault::SilentClients),
    Some(Fault::KillNode),
    Some(Fault::StopPostgres),
    Some(Fault::RestartNode),
    Some(Fault::FreezePostgres),
    Some(Fault::CutConnections),
    Some(Fault::KillPostgres),
    Some(Fault::LoseNode),
    Some(Fault::KillNodeWithoutPostgres),
    Some(Fault::ChangeIdentity),
    Some(Fault::PartitionNode),
];

impl Fault {
    /// An edit is ordinary operation, and no reason to tell a client anything twice.
    pub fn excuses_repeats(self) -> bool {
        !matches!(self, Self::EditMembership | Self::EditArea)
    }
}
