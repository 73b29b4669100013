use hookfold_schemas::Timestamp;

use super::*;

const MINIMAL: &str = "[kafka]\nbrokers = 'a:1'\n[sources.shop]\nprovider = 'divit'\nsecrets = ['hunter2']\n";

/// Loads everything that a service would, beside a few secret files.
fn load(text: impl AsRef<[u8]>) -> Result<(Config, hookfold_kafka::Settings, Vec<Source>), String> {
    let dir = tempfile::tempdir().unwrap();
    for (name, content) in
        [(FILE_NAME, text.as_ref()), ("secret", "\u{feff}hunter2\r\n".as_bytes()), ("blank", b"\n")]
    {
        std::fs::write(dir.path().join(name), content).unwrap();
    }
    let load = || {
        let config = Config::load(&dir.path().join(FILE_NAME))?;
        let (kafka, sources) = (config.kafka()?, config.sources()?);
        config.registry()?;
        anyhow::Ok((config, kafka, sources))
    };
    load().map_err(|error| format!("{error:#}"))
}

#[test]
fn byte_order_marks_line_endings_and_a_secrets_newline_change_nothing() {
    let signature = |text: &[u8]| load(text).unwrap().2[0].sign(b"{}", Timestamp(0));
    let windows = format!("\u{feff}{}", MINIMAL.replace('\n', "\r\n"));
    for text in [
        windows.clone().into_bytes(),
        windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        MINIMAL.replace("'hunter2'", "{ file = 'secret' }").into_bytes(),
        MINIMAL.replace("['hunter2']", "'hunter2'").into_bytes(),
    ] {
        assert_eq!(signature(&text), signature(MINIMAL.as_bytes()));
    }
}

#[test]
fn a_mistake_names_its_key_and_remedy_and_no_secret() {
    let end = "['hunter2']";
    for (old, new, expected) in [
        ("brokers", "broker", "line 2: unknown field `broker`, expected one of `brokers`"),
        ("'hunter2'", "hunter2", "line 5: "),
        ("'hunter2'", "''", "sources.shop.secrets[0]: the value is empty"),
        ("'hunter2'", "", "sources.shop.secrets: list at least one secret"),
        (
            "'hunter2'",
            "{ env = 'HOOKFOLD_UNSET' }",
            "secrets[0]: the environment variable HOOKFOLD_UNSET is not set; set it",
        ),
        ("'hunter2'", "{ file = 'blank' }", "blank is empty; put the secret in it"),
        ("'hunter2'", "{ value = 'hunter2' }", "secrets[0]: write { env = \"NAME\" }"),
        ("divit", "carry1st", "sources.shop.secrets: a carry1st secret is `username:password`"),
        ("divit", "divot", "sources.shop.provider: \"divot\" is unknown; use one of galaxyjoy"),
        ("shop", "Shop", "a name has 1 to 64 of the characters"),
        ("'a:1'", "'a:1'\npartitions = 0", "kafka.partitions: must be at least 1"),
        (
            end,
            "'x'\nmax_age = '30d'",
            "sources.shop.max_age: 30days must be above 0 and shorter than processor.window",
        ),
        (end, "'x'\ncurrency = 'USD'", "sources.shop.currency: its bodies name their own"),
        (end, "'x'\n[kafka.producer]\nacks = 1", "kafka.producer.\"acks\": hookfold sets this itself"),
        (end, "'x'\n[kafka.properties]\nsasl.pasword = 'hunter2'", "kafka.properties.\"sasl.pasword\""),
        (
            end,
            "'x'\n[registry]\nurl = 'http://me:hunter2@a'",
            "registry.url: put credentials in registry.username",
        ),
    ] {
        let message = load(MINIMAL.replace(old, new)).err().expect(new);
        assert!(message.contains(expected) && !message.contains("hunter2"), "{message}");
    }
}

#[test]
fn librdkafka_properties_pass_through_and_override_the_tuning() {
    let extra = "[kafka.properties]\nsasl.password = { file = 'secret' }\n[kafka.producer]\n'queue.buffering.max.ms' = 9";
    let kafka = load(format!("{MINIMAL}{extra}")).unwrap().1;
    let (producer, consumer) = (kafka.producer(&[("linger.ms", "1")]), kafka.consumer(&[]));
    assert_eq!((producer.get("linger.ms"), consumer.get("linger.ms")), (Some("9"), None));
    assert_eq!(consumer.get("sasl.password"), Some("hunter2"));
}

#[test]
fn the_default_limits_suit_providers_and_load_balancers() {
    assert!(load(MINIMAL).unwrap().0.ingress().idle_timeout > Duration::from_secs(60));
    // GalaxyJoy asks for an answer within 2 seconds.
    let spooling = load(format!("{MINIMAL}[ingress.spool]\ndir = 'spool'")).unwrap().0;
    assert!(spooling.ingress().ack_timeout < Duration::from_secs(2));
}
