use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use orrery_model::signing::AccountKey;
use serde_json::json;

use crate::{BlockingClient, Client, Container, Error, Request};

fn key() -> AccountKey {
    AccountKey::new(&(0..64).collect::<Vec<u8>>())
}

fn answer(status: u16, headers: &str, body: &str) -> String {
    format!("HTTP/1.1 {status} X\r\n{headers}content-length: {}\r\n\r\n{body}", body.len())
}

/// Takes one connection, gives these answers to requests without a body, and returns the requests.
fn serve(answers: Vec<String>) -> (BlockingClient, JoinHandle<Vec<String>>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let client = Client::new(&format!("http://{}/", listener.local_addr().unwrap()), key()).unwrap();
    let server = thread::spawn(move || {
        let mut stream = BufReader::new(listener.accept().unwrap().0);
        let exchange = |answer: String| {
            let mut head = String::new();
            while stream.read_line(&mut head).unwrap() > 2 {}
            stream.get_mut().write_all(answer.as_bytes()).unwrap();
            head
        };
        answers.into_iter().map(exchange).collect()
    });
    (client.blocking(), server)
}

#[test]
fn a_request_is_escaped_and_signed_as_by_the_sdks() {
    let (client, server) = serve(vec![answer(404, "x-ms-substatus: 1002\r\n", r#"{"message":"Behind."}"#)]);
    let read = Container::new("Db1", "C1").read("é\n😀", "a b").header("x-ms-date", "Thu, 01 Jan 2026 00:00:00 GMT");
    let refusal = client.send(&read).unwrap().success().unwrap_err();
    assert_eq!(refusal, Error::Refused { status: 404, substatus: 1002, message: "Behind.".into() });

    let head = server.join().unwrap().remove(0);
    assert!(head.starts_with("GET /dbs/Db1/colls/C1/docs/a%20b HTTP/1.1\r\n"), "{head}");
    assert!(head.contains(r#"x-ms-documentdb-partitionkey: ["\u00e9\n\ud83d\ude00"]"#), "{head}");
    assert!(head.contains("sig%3DTRBLpeCUVo0PsEUYO3po3f4j1ycKe8dPCOcQ%2F7FKXf0%3D"), "{head}");
}

#[test]
fn rows_follow_continuations_on_one_connection() {
    let first = answer(200, "x-ms-continuation: next\r\n", r#"{"_rid":"","Documents":[1,2],"_count":2}"#);
    let (client, server) = serve(vec![first, answer(200, "", r#"{"Documents":[3]}"#)]);
    assert_eq!(client.rows(&Container::new("d", "c").list()).unwrap(), [json!(1), json!(2), json!(3)]);
    assert!(server.join().unwrap()[1].contains("x-ms-continuation: next"));
}

#[test]
fn a_request_that_may_have_arrived_is_told_from_one_that_never_left() {
    let (client, server) = serve(vec![String::new()]);
    assert!(matches!(client.send(&Request::get("/")), Err(Error::Unanswered { .. })));
    server.join().unwrap();
    assert!(matches!(client.send(&Request::get("/")), Err(Error::NotSent { .. })));

    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let client = Client::new(&format!("http://{}", silent.local_addr().unwrap()), key()).unwrap();
    let late = client.with_timeout(Duration::from_millis(20)).blocking().send(&Request::get("/")).unwrap_err();
    assert!(late.to_string().contains("timed out"), "{late}");
}

#[test]
fn what_cannot_be_sent_is_refused() {
    for endpoint in ["localhost:8081", "ftp://localhost/", "http://localhost/dbs", ""] {
        assert!(matches!(Client::new(endpoint, key()), Err(Error::Invalid(_))), "{endpoint}");
    }
    assert!(matches!(Client::trusting("https://localhost/", key(), Some(b"text")), Err(Error::Invalid(_))));

    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let client = Client::new(&format!("http://{}", listener.local_addr().unwrap()), key()).unwrap().blocking();
    for request in [Request::get("/").session("0:1#2\r\nx: y"), Request::get("/a b")] {
        assert!(matches!(client.send(&request), Err(Error::Invalid(_))));
    }
}
