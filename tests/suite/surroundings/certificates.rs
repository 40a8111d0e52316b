//! The node and the API take the certificates that `psql` takes, and refuse those that it refuses.

use std::{fs, process::Command};

use mcx_tools::lab::{Lab, Options, postgres::hand_over, process::output};

use super::yard;

/// As the Postgres manual makes them. Without an extension, OpenSSL before 3.2 makes version 1 by itself.
const MAKE_CERTIFICATES: &str = r#"set -e
    new() { name=$1; subject=$2; shift 2; openssl req -new -nodes -newkey rsa:2048 -keyout "$name.key" -subj "/CN=$subject" "$@"; }
    sign() { name=$1; shift; openssl x509 -req -days 2 -CA root.crt -CAkey root.key -CAcreateserial -in "$name.csr" -out "$name.crt" "$@"; }
    v1=$(openssl req -help 2>&1 | grep -o -e -x509v1 || true)
    old() { if [ -n "$v1" ]; then new "$1" "$2" $v1 -config /dev/null -CA root.crt -CAkey root.key -out "$1.crt"; else new "$1" "$2" -out "$1.csr"; sign "$1"; fi; }
    new root root -x509 -out root.crt
    new self-signed localhost -x509 -out self-signed.crt
    old version-1 localhost
    old client mcx
    openssl x509 -in version-1.crt -noout -text | grep -q 'Version: 1'
    new elsewhere localhost -out elsewhere.csr -addext subjectAltName=DNS:db.example
    sign elsewhere -copy_extensions copy
    chmod 600 ./*.key"#;

/// Has the server present that certificate from now on, and take TLS connections by this method.
fn serve_with(lab: &mut Lab, certificate: &str, method: &str) {
    let (made, data) = (&lab.directory, &lab.cluster.directory);
    for (from, to) in [
        (format!("{certificate}.crt"), "server.crt"),
        (format!("{certificate}.key"), "server.key"),
        ("root.crt".into(), "root.crt"),
    ] {
        fs::copy(made.join(from), data.join(to)).unwrap();
        hand_over(&data.join(to)).unwrap();
    }
    fs::write(data.join("postgresql.auto.conf"), "ssl = on\nssl_ca_file = 'root.crt'\n").unwrap();
    // The lab's own connections are not encrypted.
    let rules =
        format!("hostnossl all all 127.0.0.1/32 scram-sha-256\nhostssl all all 127.0.0.1/32 {method}\n");
    fs::write(data.join("pg_hba.conf"), rules).unwrap();
    lab.stop("postgres").and_then(|()| lab.start("postgres")).unwrap();
}

/// Whether psql, the API and the node connect with these options. `%` stands for the certificates' directory.
fn who_connects(lab: &mut Lab, options: &str) -> [bool; 3] {
    let (password, port) = (&lab.cluster.password, lab.cluster.address.port());
    let options = options.replace('%', lab.directory.to_str().unwrap());
    let url = format!(
        "host=localhost hostaddr=127.0.0.1 port={port} user=mcx password={password} dbname=postgres {options}"
    );
    let psql =
        output(Command::new(lab.options.system.program("psql").unwrap()).args(["-XAtc", "SELECT 1", &url]));
    let api = output(lab.admin().args(["--database-url", &url, "migrate"]));
    lab.set_parameter("node0", "db_url", &url).unwrap();
    fs::write(lab.directory.join("node0.log"), "").unwrap();
    lab.start_without_waiting("node0").unwrap();
    let is_serving = || lab.log("node0").contains("is serving");
    lab.await_ready("node0", || is_serving() || lab.log("node0").contains("cannot read from Postgres"))
        .unwrap();
    let node = is_serving();
    lab.kill("node0").unwrap();
    [psql.is_ok(), api.is_ok(), node]
}

#[test]
fn the_node_and_the_api_agree_with_psql() {
    let w = &mut yard(Options::default());
    let lab = &mut w.host().lab;
    lab.stop("node0").and_then(|()| lab.stop("api")).unwrap();
    output(Command::new("sh").args(["-c", MAKE_CERTIFICATES]).current_dir(&lab.directory)).unwrap();
    let mut check = |certificate, method, cases: &[(&str, bool)]| {
        serve_with(lab, certificate, method);
        for (options, connects) in cases {
            assert_eq!(who_connects(lab, options), [*connects; 3], "{certificate}: {options}");
        }
    };
    check(
        "self-signed",
        "scram-sha-256",
        &[
            ("sslmode=verify-full sslrootcert=%/self-signed.crt", true),
            ("sslmode=verify-full sslrootcert=%/self-signed.crt host=db.example", false),
            ("sslmode=require sslrootcert=%/root.crt", false),
        ],
    );
    check(
        "version-1",
        "scram-sha-256",
        &[
            ("sslmode=require", true),
            ("sslmode=prefer ssl_max_protocol_version=TLSv1.2", true),
            ("sslmode=verify-full sslrootcert=%/root.crt", true),
            ("sslmode=verify-ca sslrootcert=%/self-signed.crt", false),
        ],
    );
    check(
        "elsewhere",
        "cert",
        &[
            ("sslmode=verify-ca sslrootcert=%/root.crt sslcert=%/client.crt sslkey=%/client.key", true),
            ("sslmode=verify-full sslrootcert=%/root.crt sslcert=%/client.crt sslkey=%/client.key", false),
            ("sslmode=verify-ca sslrootcert=%/root.crt", false),
        ],
    );
}
