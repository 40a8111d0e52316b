//! libpq's password file: lines of `host:port:database:user:password`, where `*` stands for any.

use std::path::Path;

use crate::Server;

/// The fields of each line. A file that cannot be read has none, as for libpq.
pub(crate) fn read(path: &Path) -> Vec<Vec<String>> {
    let text = std::fs::read_to_string(path).unwrap_or_default();
    text.lines().filter(|line| !line.starts_with('#')).map(fields).collect()
}

fn fields(line: &str) -> Vec<String> {
    let (mut fields, mut field, mut characters) = (Vec::new(), String::new(), line.chars());
    while let Some(character) = characters.next() {
        match character {
            '\\' => field.extend(characters.next()),
            ':' => fields.push(std::mem::take(&mut field)),
            _ => field.push(character),
        }
    }
    fields.push(field);
    fields
}

pub(crate) fn find(lines: &[Vec<String>], server: &Server, database: &str, user: &str) -> Option<String> {
    let fits = |field: &str, value: &str| field == "*" || field == value;
    lines.iter().find_map(|line| {
        let [host, port, its_database, its_user, password, ..] = &line[..] else { return None };
        let is_its_host = fits(host, &server.host) || (host == "localhost" && server.is_unix_socket());
        let is_it = is_its_host
            && fits(port, &server.port.to_string())
            && fits(its_database, database)
            && fits(its_user, user);
        is_it.then(|| password.clone())
    })
}
