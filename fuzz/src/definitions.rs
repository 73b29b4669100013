//! A definition is either refused with a line number, or else it signs the body and reads its sample as any provider
//! does.

use hookfold_providers::{Provider, Source};
use hookfold_schemas::Delivery;

use crate::bodies::{catalogue_of, check_body};
use crate::reading::{NOW, files_in, source_of, verify};

const SHORT: &str = r#"format=1
name="a"
type="/t"
test={"/l"=false}
sample='{"t":"p","i":"@ID","n":"12","c":"JPY","a":[{"k":"@ID","v":7}]}'
signature={header="s",prefix="v=",encoding="hex",signed="{header:h}.{time}.{url}{body}",time={prefix="t=",unit="seconds"}}
money={unit="minor",exponents={JPY=3}}
[defaults]
id="/i"
identity=["header:h",["/x","/t"]]
currency="/c"
[[rule]]
type="p"
when={"/n"={not=[1,"x"]},"/a"={present=true}}
event="order.completed"
total="/n"
tokens={find="/a",where="./k",equals="/i",take="./v"}
items={each="/a",quantity="./v"}
[[rule]]
type=["p","q.*"]
event="ignore"
"#;

pub(crate) fn seeds() -> Vec<Vec<u8>> {
    Provider::define(SHORT).expect("the short seed is valid");
    let files = ["crates/providers/bundled", "tests/definitions"].into_iter().flat_map(files_in);
    files.map(|file| std::fs::read(file).expect("it can be read")).chain([SHORT.into()]).collect()
}

pub(crate) fn check(input: &[u8]) {
    let Ok(text) = str::from_utf8(input) else { return };
    let provider = match Provider::define(text) {
        Ok(provider) => provider,
        Err(error) => {
            assert!((1..=text.split('\n').count()).contains(&error.line), "{error:?}");
            return assert!(
                !error.problem.is_empty() && !error.problem.contains(char::is_control),
                "{error:?}"
            );
        }
    };
    let sources = [source_of(&provider)];
    let ([source], catalogue) = (&sources, catalogue_of(&sources));
    for body in [provider.sample.as_bytes(), b"{}"] {
        check_body(source, &catalogue, body);
    }
    let headers = source.signed_headers(b"{\"n\":1}", NOW);
    assert!(verify(source, &headers, b"{\"n\":2}").is_err(), "the body is not signed");

    let commented = Provider::define(&format!("{text}\n# a comment\n")).expect("a comment is harmless");
    assert_eq!(stamp(&source_of(&commented)), stamp(source), "a comment makes another definition");
}

fn stamp(source: &Source) -> Option<String> {
    let delivery = Delivery { source: &source.name, provider: &source.provider.name, ..Delivery::default() };
    catalogue_of(std::slice::from_ref(source)).key_and_stamp(&delivery).1
}
