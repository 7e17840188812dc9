//! A real Prometheus on loopback.

use std::fs::{self, File};
use std::process::{Child, Command};

use orrery_client::{BlockingClient, Client, Request, escape};
use orrery_model::signing::AccountKey;
use orrery_tests::{Ports, repository, wait_for};
use serde_json::{Value, json};
use tempfile::TempDir;

pub struct Prometheus {
    process: Child,
    api: BlockingClient,
    _folder: TempDir,
    _ports: Ports,
}

/// For any plain HTTP server, which ignores the signature.
pub fn http(address: &str) -> BlockingClient {
    Client::new(&format!("http://{address}/"), AccountKey::new(b"none")).unwrap().blocking()
}

impl Prometheus {
    /// Scrapes each `host:port` twice a second, and evaluates the chart's rules.
    pub fn start(targets: &[&str]) -> Prometheus {
        let (folder, ports) = (tempfile::tempdir().unwrap(), Ports::reserve());
        let config = json!({
            "global": {"scrape_interval": "500ms", "evaluation_interval": "1s"},
            "rule_files": [repository().join("charts/orrery/monitoring/rules.yaml")],
            "scrape_configs": [{"job_name": "orrery", "static_configs": [{"targets": targets}]}],
        });
        fs::write(folder.path().join("prometheus.yaml"), config.to_string()).unwrap();
        let address = format!("127.0.0.1:{}", ports.first());
        let process = Command::new("prometheus")
            .args(["--config.file=prometheus.yaml", "--storage.tsdb.path=data", "--web.listen-address", &address])
            .current_dir(folder.path())
            .stderr(File::create(folder.path().join("log")).unwrap())
            .spawn()
            .expect("Prometheus is installed: run `scripts/setup prometheus`");
        let prometheus = Prometheus { process, api: http(&address), _folder: folder, _ports: ports };
        wait_for("Prometheus", || prometheus.api.send(&Request::get("/-/ready")).ok()?.success().ok());
        prometheus.wait_for("sum(up)", |series| series.first().is_some_and(|(_, up)| *up == targets.len() as f64));
        prometheus
    }

    /// The labels and present value of each series, but for those that are not a number.
    #[track_caller]
    pub fn query(&self, expression: &str) -> Vec<(Value, f64)> {
        let answer = self.api.send(&Request::get(format!("/api/v1/query?query={}", escape(expression)))).unwrap();
        let answer = answer.json().unwrap();
        let result = answer["data"]["result"].as_array().unwrap_or_else(|| panic!("{expression}: {answer}"));
        let read = |series: &Value| (series["metric"].clone(), series["value"][1].as_str().unwrap().parse().unwrap());
        result.iter().map(read).filter(|(_, value): &(Value, f64)| !value.is_nan()).collect()
    }

    #[track_caller]
    pub fn wait_for(&self, expression: &str, is_expected: impl Fn(&[(Value, f64)]) -> bool) {
        let mut last = Vec::new();
        wait_for(expression, || {
            let series = self.query(expression);
            if series != last {
                println!("{series:?}");
            }
            last = series;
            is_expected(&last).then_some(())
        });
    }
}

impl Drop for Prometheus {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}
