//! The stubs that replace an erased user's body.

use hookfold_providers::{Catalogue, Provider, Read, Stub};
use hookfold_schemas::{Delivery, RawPosition, Reason, Timestamp};

use crate::{NOW, delivery, fixture, fixture_names_of};

fn read(delivery: &Delivery) -> Result<Read, Reason> {
    Catalogue::default().read_as_stamped(delivery, RawPosition::default()).map_err(|unread| unread.reason)
}

fn in_place_of<'a>(original: &Delivery<'a>, body: &'a [u8]) -> Delivery<'a> {
    Delivery { headers: Stub::headers(original.headers.clone()).collect(), body, ..original.clone() }
}

#[test]
fn a_stub_reads_as_its_event_without_the_details_and_an_order_has_none() {
    let mut stubs = 0;
    for name in Provider::all().chain(Provider::bundled()).flat_map(fixture_names_of) {
        let body = fixture(&name);
        let original =
            Delivery { headers: vec![("svix-id", b"msg-1")], ..delivery(&name, body.as_bytes(), NOW) };
        let Ok(Read::Event(mut event)) = read(&original) else { continue };
        let key = Catalogue::default().entity_key(&original);
        let stub = Stub::of(&key, Some(&Read::Event(event.clone()))).map(|stub| stub.body());
        assert_eq!(stub.is_some(), event.event.user.is_some(), "{name}");
        let Some(stub) = stub else { continue };

        event.forget_personal_details();
        (event.keying, event.identity) = (None, vec![event.event.r#type.clone()]);
        let stubbed = in_place_of(&original, &stub);
        assert_eq!(
            (read(&stubbed), Catalogue::default().entity_key(&stubbed)),
            (Ok(Read::Event(event)), key)
        );
        let text = String::from_utf8(stub).unwrap();
        assert!(!["@", "+84", "PRIVATE", "Asked"].iter().any(|detail| text.contains(detail)), "{text}");
        stubs += 1;
    }
    assert!(stubs >= 10, "{stubs}");
}

#[test]
fn stubs_of_format_1_are_written_and_read() {
    let erasure = r#"{"user_id":"7","was":{"event":{"type":"user.deleted","event_id":"c74a9de7169a8eee976f22a322864b5e","occurred_at":5,"provider_event_id":null,"provider_timestamp":null,"provider_version":null,"delivery_id":null,"member_id":null,"clears_member_id":false}}}"#;
    let unreadable = r#"{"user_id":"7","was":"unreadable"}"#;
    assert_eq!(Stub::erasure("galaxyjoy", "7", Timestamp(5)).body(), erasure.as_bytes());
    assert_eq!(Stub::of("galaxyjoy:7", None).unwrap().body(), unreadable.as_bytes());

    let marked = |version: &'static [u8], body: &'static str| Delivery {
        headers: vec![("hookfold:erased", version)],
        ..delivery("galaxyjoy", body.as_bytes(), NOW)
    };
    let event = read(&marked(b"1", erasure)).unwrap().into_event().unwrap().event;
    assert_eq!((&*event.r#type, &*event.event_id), ("user.deleted", "c74a9de7-169a-8eee-976f-22a322864b5e"));
    assert_eq!(read(&marked(b"1", unreadable)), Err(Reason::Malformed));
    assert_eq!(read(&marked(b"2", erasure)), Err(Reason::Unsupported));
    // A sender's own body is never taken for a stub.
    assert_eq!(read(&delivery("galaxyjoy", erasure.as_bytes(), NOW)), Err(Reason::Malformed));
}
