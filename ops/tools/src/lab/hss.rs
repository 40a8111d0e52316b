//! The least HSS that an S-CSCF can register users with: Diameter (RFC 6733), and of Cx (TS 29.229) only
//! Server-Assignment. It knows every user, and gives each the filter criteria of the manual.

use std::{
    io::{self, Read, Write},
    net::{SocketAddr, TcpListener, TcpStream},
    thread,
};

use anyhow::{Context, Result};

const HEADER_BYTES: usize = 20;
const IS_REQUEST: u8 = 0x80;
const IS_PROXIABLE: u8 = 0x40;
const HAS_VENDOR: u8 = 0x80;
const IS_MANDATORY: u8 = 0x40;
const VENDOR_3GPP: u32 = 10_415;
const CX: u32 = 16_777_216;
const SUCCESS: u32 = 2001;

const CAPABILITIES_EXCHANGE: u32 = 257;
const SERVER_ASSIGNMENT: u32 = 301;

const USER_NAME: u32 = 1;
const HOST_IP_ADDRESS: u32 = 257;
const AUTH_APPLICATION_ID: u32 = 258;
const VENDOR_SPECIFIC_APPLICATION_ID: u32 = 260;
const SESSION_ID: u32 = 263;
const ORIGIN_HOST: u32 = 264;
const VENDOR_ID: u32 = 266;
const RESULT_CODE: u32 = 268;
const PRODUCT_NAME: u32 = 269;
const ORIGIN_REALM: u32 = 296;
const PUBLIC_IDENTITY: u32 = 601;
const USER_DATA: u32 = 606;

/// Serves until the process is ended.
pub fn serve(listen: SocketAddr) -> Result<()> {
    let listener = TcpListener::bind(listen).with_context(|| format!("cannot listen on {listen}"))?;
    for peer in listener.incoming().flatten() {
        thread::spawn(move || converse(peer));
    }
    Ok(())
}

fn converse(mut peer: TcpStream) -> io::Result<()> {
    loop {
        let mut header = [0; HEADER_BYTES];
        peer.read_exact(&mut header)?;
        let mut body = vec![0; (number(&header[1..4]) as usize).saturating_sub(HEADER_BYTES)];
        peer.read_exact(&mut body)?;
        if header[4] & IS_REQUEST == 0 {
            continue;
        }
        let answer = answer(number(&header[5..8]), &body);
        header[1..4].copy_from_slice(&((HEADER_BYTES + answer.len()) as u32).to_be_bytes()[1..]);
        header[4] &= IS_PROXIABLE;
        peer.write_all(&[&header[..], &answer].concat())?;
    }
}

/// The AVPs that answer a request. A watchdog needs only those that every answer has.
fn answer(command: u32, request: &[u8]) -> Vec<u8> {
    let mut avps: Vec<_> = find(request, SESSION_ID).map(|id| avp(SESSION_ID, id)).into_iter().collect();
    let cx =
        [avp(VENDOR_ID, &VENDOR_3GPP.to_be_bytes()), avp(AUTH_APPLICATION_ID, &CX.to_be_bytes())].concat();
    avps.extend([
        avp(RESULT_CODE, &SUCCESS.to_be_bytes()),
        avp(ORIGIN_HOST, b"localhost"),
        avp(ORIGIN_REALM, b"ims.example"),
    ]);
    match command {
        CAPABILITIES_EXCHANGE => avps.extend([
            avp(HOST_IP_ADDRESS, &[0, 1, 127, 0, 0, 1]),
            avp(VENDOR_ID, &VENDOR_3GPP.to_be_bytes()),
            avp(PRODUCT_NAME, b"mcx lab"),
            avp(VENDOR_SPECIFIC_APPLICATION_ID, &cx),
        ]),
        SERVER_ASSIGNMENT => {
            let text = |code| String::from_utf8_lossy(find(request, code).unwrap_or_default());
            avps.push(avp(USER_DATA, profile(&text(USER_NAME), &text(PUBLIC_IDENTITY)).as_bytes()));
        }
        _ => {}
    }
    avps.concat()
}

fn profile(private_id: &str, public_id: &str) -> String {
    let manual = include_str!("../../../../docs/ims.md");
    let criteria =
        manual.split("```xml").nth(1).and_then(|rest| rest.split("```").next()).unwrap_or_default();
    let [private_id, public_id] =
        [private_id, public_id].map(|id| id.replace('&', "&amp;").replace('<', "&lt;"));
    format!(
        "<IMSSubscription><PrivateID>{private_id}</PrivateID><ServiceProfile>\
         <PublicIdentity><Identity>{public_id}</Identity></PublicIdentity>{criteria}</ServiceProfile></IMSSubscription>"
    )
}

fn number(bytes: &[u8]) -> u32 {
    bytes.iter().fold(0, |number, byte| number << 8 | u32::from(*byte))
}

fn find(mut avps: &[u8], code: u32) -> Option<&[u8]> {
    loop {
        let (flags, length) = (*avps.get(4)?, number(avps.get(5..8)?) as usize);
        let data = avps.get(if flags & HAS_VENDOR == 0 { 8 } else { 12 }..length)?;
        if number(&avps[..4]) == code {
            return Some(data);
        }
        avps = avps.get(length.next_multiple_of(4)..)?;
    }
}

fn avp(code: u32, data: &[u8]) -> Vec<u8> {
    let (flags, vendor) = match code {
        USER_DATA => (IS_MANDATORY | HAS_VENDOR, VENDOR_3GPP.to_be_bytes().to_vec()),
        _ => (IS_MANDATORY, Vec::new()),
    };
    let length = (8 + vendor.len() + data.len()) as u32;
    let mut bytes = [&code.to_be_bytes()[..], &[flags], &length.to_be_bytes()[1..], &vendor, data].concat();
    bytes.resize(bytes.len().next_multiple_of(4), 0);
    bytes
}
