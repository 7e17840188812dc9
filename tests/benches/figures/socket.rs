//! Queries over one blocking socket. PostgreSQL is asked the same way, so neither side's figure includes a client library.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::time::SystemTime;

use orrery_client::Container;
use orrery_model::signing::AccountKey;
use orrery_tests::KEY;

pub struct Connection {
    stream: BufReader<TcpStream>,
    host: String,
    path: String,
    key: AccountKey,
}

impl Connection {
    pub fn open(endpoint: &str, container: &Container) -> Connection {
        let host = endpoint.trim_start_matches("http://").trim_end_matches('/').to_owned();
        let stream = TcpStream::connect(&host).unwrap();
        stream.set_nodelay(true).unwrap();
        let (path, key) = (format!("{}/docs", container.path()), AccountKey::from_base64(KEY).unwrap());
        Connection { stream: BufReader::new(stream), host, path, key }
    }

    /// The answer's body, and its charge in request units.
    pub fn query(&mut self, text: &str) -> (Vec<u8>, f64) {
        let Connection { stream, host, path, key } = self;
        let (date, body) = (httpdate::fmt_http_date(SystemTime::now()), serde_json::json!({"query": text}).to_string());
        let (signature, length) = (key.authorization("POST", path, &date), body.len());
        let request = format!(
            "POST {path} HTTP/1.1\r\nhost: {host}\r\nx-ms-version: 2020-07-15\r\nx-ms-date: {date}\r\n\
             authorization: {signature}\r\ncontent-type: application/query+json\r\nx-ms-documentdb-isquery: true\r\n\
             x-ms-documentdb-query-enablecrosspartition: true\r\ncontent-length: {length}\r\n\r\n{body}"
        );
        stream.get_mut().write_all(request.as_bytes()).unwrap();

        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") {
            assert!(stream.read_line(&mut head).unwrap() > 0, "the node hung up");
        }
        let header = |name: &str| head.lines().find_map(|line| line.strip_prefix(name)).unwrap();
        let mut body = vec![0; header("content-length: ").parse().unwrap()];
        stream.read_exact(&mut body).unwrap();
        (body, header("x-ms-request-charge: ").parse().unwrap())
    }
}
