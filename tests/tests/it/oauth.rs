//! SASL OAUTHBEARER, against a real broker that ends each session when its token expires.

use std::io::{self, BufReader, Read, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use base64::Engine;
use hookfold_kafka::Settings;
use hookfold_local_kafka::{ClusterOptions, free_port};
use hookfold_schemas::Timestamp;
use hookfold_tests::{
    Deployment, Sender, Service, assert_contains, cluster_options, fail, start_cluster, succeed, wait_until,
};

use crate::console;
use crate::https::{AUTHORIZATION, read_request, serve_https};
use crate::tools::certificates;

const LIFE_SECONDS: i64 = 8;
const FAILING: &str = "hookfold_kafka_token_failing";

/// Unsigned, which Kafka's default validator takes. That checks the expiry all the same.
fn token(expires_at: i64) -> String {
    let parts = [r#"{"alg":"none"}"#.to_owned(), format!(r#"{{"sub":"hookfold","exp":{expires_at}}}"#)];
    parts.map(|part| base64::prelude::BASE64_URL_SAFE_NO_PAD.encode(part) + ".").concat()
}

fn now() -> i64 {
    Timestamp::now().0 / 1000
}

#[derive(Default)]
struct TokenServer {
    is_down: AtomicBool,
    issued: AtomicUsize,
}

impl TokenServer {
    fn answer(&self, mut client: BufReader<impl Read + Write>) -> io::Result<()> {
        let (head, form) = read_request(&mut client)?;
        let (status, body) = if self.is_down.load(Ordering::Relaxed) {
            (503, String::new())
        } else if !head.iter().any(|line| line == AUTHORIZATION) {
            (401, r#"{"error":"invalid_client"}"#.to_owned())
        } else if form != b"grant_type=client_credentials&scope=kafka%26more" {
            (400, r#"{"error":"invalid_scope"}"#.to_owned())
        } else {
            self.issued.fetch_add(1, Ordering::Relaxed);
            let token = token(now() + LIFE_SECONDS + 1);
            (200, format!(r#"{{"access_token":"{token}","expires_in":{LIFE_SECONDS}}}"#))
        };
        let length = body.len();
        write!(
            client.get_mut(),
            "HTTP/1.1 {status} -\r\nconnection: close\r\ncontent-length: {length}\r\n\r\n{body}"
        )
    }
}

#[test]
#[ignore = "needs Apache Kafka and openssl"]
fn tokens_from_a_server_or_a_file_are_renewed_and_their_failure_is_reported() {
    let (options, bearer_port) = (cluster_options("oauth-kafka", 1), free_port());
    let (port, pem) = (options.ports[0], certificates().display());
    let listeners = format!("PLAINTEXT://127.0.0.1:{port},SASL_SSL://127.0.0.1:{bearer_port}");
    let properties = format!(
        "listeners={listeners},CONTROLLER://127.0.0.1:@CONTROLLER_PORT@\nadvertised.listeners={listeners}\n\
         listener.security.protocol.map=PLAINTEXT:PLAINTEXT,SASL_SSL:SASL_SSL,CONTROLLER:PLAINTEXT\n\
         ssl.keystore.type=PEM\nssl.keystore.location={pem}/keystore.pem\nsasl.enabled.mechanisms=OAUTHBEARER\n\
         listener.name.sasl_ssl.oauthbearer.sasl.jaas.config=org.apache.kafka.common.security.oauthbearer.OAuthBearerLoginModule \
         required unsecuredLoginStringClaim_sub=\"broker\";\nconnections.max.reauth.ms=3600000\n"
    );
    let _cluster =
        start_cluster(ClusterOptions { properties: Box::new(move |_| properties.clone()), ..options });
    let kafka = Settings {
        partitions: 2,
        replication_factor: 1,
        ..Settings::new(&format!("127.0.0.1:{bearer_port}"))
    };
    let bearer = format!(
        "[kafka.properties]\nsecurity.protocol = 'sasl_ssl'\nssl.ca.location = '{pem}/ca.pem'\n\
         sasl.mechanism = 'OAUTHBEARER'\nsasl.oauthbearer.extensions = 'logicalCluster=lkc-1'\n"
    );
    std::thread::scope(|scope| {
        scope.spawn(|| from_a_server(&Deployment::on(kafka.clone(), "oauth-server", ""), &bearer));
        from_a_file(&Deployment::on(kafka.clone(), "oauth-file", ""), &bearer);
    });
}

fn from_a_server(deployment: &Deployment, bearer: &str) {
    let server = Arc::new(TokenServer::default());
    let serving = server.clone();
    let url = format!("https://127.0.0.1:{}/token", serve_https(move |client| serving.answer(client)));
    let pem = certificates().display();
    let log_in = |secret: &str, ca: &str| {
        deployment.configure(&format!(
            "{bearer}https.ca.location = '{pem}/{ca}.pem'\nsasl.oauthbearer.method = 'oidc'\n\
             sasl.oauthbearer.token.endpoint.url = '{url}'\nsasl.oauthbearer.scope = 'kafka&more'\n\
             sasl.oauthbearer.client.id = 'hookfold'\nsasl.oauthbearer.client.secret = '{secret}'"
        ));
    };
    for (secret, ca, cause) in
        [("hunter3", "ca", "invalid_client"), ("hunter2", "other-ca", "certificate verify failed")]
    {
        log_in(secret, ca);
        let report = fail(&mut deployment.command(&["check"]));
        assert!(report.contains(cause) && !report.contains("hunter"), "{report}");
    }

    log_in("hunter2", "ca");
    let (mut pipeline, console) = (Pipeline::start(deployment), console::start(deployment).ready());
    pipeline.flows_until(now() + 2 * LIFE_SECONDS);
    console::catch_up(&console);
    assert!(server.issued.load(Ordering::Relaxed) >= 3 * 3, "each of the three services renews its token");
    for command in [&["check"][..], &["audit"], &["dead-letters", "replay"]] {
        succeed(&mut deployment.command(command));
    }

    server.is_down.store(true, Ordering::Relaxed);
    pipeline.reports_and_recovers("the token server answered HTTP 503", || {
        server.is_down.store(false, Ordering::Relaxed)
    });
}

fn from_a_file(deployment: &Deployment, bearer: &str) {
    let (file, next) = (deployment.dir.join("token"), deployment.dir.join("token.next"));
    let write = |life| {
        std::fs::write(&next, token(now() + life) + "\n").unwrap();
        std::fs::rename(&next, &file).unwrap();
    };
    deployment
        .configure(&format!("{bearer}sasl.oauthbearer.token.endpoint.url = 'file://{}'", file.display()));
    assert_contains(&fail(&mut deployment.command(&["check"])), "token cannot be read");

    let pipeline = std::thread::scope(|scope| {
        let flowing = scope.spawn(|| {
            wait_until("there is a token", || file.exists());
            let mut pipeline = Pipeline::start(deployment);
            pipeline.flows_until(now() + 2 * LIFE_SECONDS);
            pipeline
        });
        while !flowing.is_finished() {
            write(LIFE_SECONDS);
            std::thread::sleep(std::time::Duration::from_secs(1));
        }
        flowing.join().unwrap()
    });
    pipeline.reports_and_recovers("gave a token that has expired", || write(3600));
}

struct Pipeline {
    ingress: Service,
    processor: Service,
    sent: u32,
}

impl Pipeline {
    fn start(deployment: &Deployment) -> Self {
        let (ingress, processor) = deployment.start();
        Self { ingress, processor, sent: 0 }
    }

    /// Every webhook is acknowledged at its first attempt, and committed.
    fn flows_until(&mut self, second: i64) {
        while now() <= second {
            self.sent += 1;
            Sender::to(self.ingress.listen).deliver("divit/paid", &self.sent.to_string());
            self.wait_for_events();
            std::thread::sleep(std::time::Duration::from_millis(300));
        }
        for service in [&self.ingress, &self.processor] {
            assert_contains(&service.metrics(), &format!("\n{FAILING} 0\n"));
        }
    }

    fn wait_for_events(&mut self) {
        let sent = f64::from(self.sent);
        self.processor
            .wait_until("it commits", |it| it.metric("hookfold_processor_events_total", "") == sent);
    }

    /// The token runs out, which shows that the broker does enforce its expiry. `mend` makes new ones available.
    fn reports_and_recovers(mut self, cause: &str, mend: impl FnOnce()) {
        for service in [&mut self.ingress, &mut self.processor] {
            service.wait_until("the metric shows it", |it| it.metric(FAILING, "") == 1.0);
            service.wait_for_log(cause);
            service.wait_until("it has lost Kafka", |it| !it.is_ready());
        }
        assert_contains(&self.ingress.admin_get("/readyz").unwrap().1, "Kafka");
        mend();
        let mut pipeline = Self { ingress: self.ingress.ready(), processor: self.processor.ready(), ..self };
        pipeline.flows_until(now() + 1);
        for log in [pipeline.ingress.stop(), pipeline.processor.stop()] {
            assert!(!log.contains(&token(0)[..20]), "a token reached the log:\n{log}");
        }
    }
}
