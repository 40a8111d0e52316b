//! The serving cell that each client has last reported.

use mcx_wire::location::CellId;

use crate::{Map, Set, records::Client};

#[derive(Debug, Default)]
pub(crate) struct Cells {
    by_client: Map<Client, CellId>,
    by_cell: Map<CellId, Set<Client>>,
}

impl Cells {
    pub(crate) fn of(&self, client: &Client) -> Option<CellId> {
        self.by_client.get(client).copied()
    }

    pub(crate) fn clients_in(&self, cell: CellId) -> impl Iterator<Item = &Client> {
        self.by_cell.get(&cell).into_iter().flatten()
    }

    pub(super) fn set(&mut self, client: &Client, cell: Option<CellId>) {
        let old = match cell {
            Some(cell) => self.by_client.insert(client.clone(), cell),
            None => self.by_client.remove(client),
        };
        if old == cell {
            return;
        }
        if let Some(old) = old
            && self.by_cell.get_mut(&old).is_some_and(|clients| clients.remove(client) && clients.is_empty())
        {
            self.by_cell.remove(&old);
        }
        if let Some(cell) = cell {
            self.by_cell.entry(cell).or_default().insert(client.clone());
        }
    }
}
