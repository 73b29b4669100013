//! The files in `deploy/` and the docs, as far as they can be checked without a container engine.

use std::fs;

use hookfold_providers::Provider;
use hookfold_tests::{assert_contains, hookfold, repository, scratch, succeed};
use serde_json::Value;

use crate::read;

fn documents(path: &str) -> Vec<Value> {
    read(path).split("\n---\n").map(|text| serde_yaml_ng::from_str(text).unwrap()).collect()
}

fn items(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().into_iter().flatten()
}

/// `verify` reads the configuration and one source's secrets, and uses no network.
fn assert_loads(name: &str, configuration: &str) {
    let dir = scratch(name);
    fs::create_dir(dir.join("secrets")).unwrap();
    fs::write(dir.join("hookfold.toml"), configuration).unwrap();
    for Provider { name, dev_secret, .. } in Provider::all() {
        fs::write(dir.join("secrets").join(name), dev_secret).unwrap();
    }
    let mut sources = Provider::all().filter(|provider| configuration.contains(&provider.name)).peekable();
    assert!(sources.peek().is_some());
    for provider in sources {
        let mut verify = hookfold(&dir, &["verify", "-c", "hookfold.toml", &provider.name, "/dev/null"]);
        assert_contains(&hookfold_tests::fail(&mut verify), "Refused: the request has no");
    }
}

#[test]
fn the_example_configurations_load() {
    assert_loads("production", &read("deploy/hookfold.toml"));
    assert_loads("compose", &read("deploy/compose/hookfold.toml"));
    let page = read("docs/configuration.md");
    assert_loads("documented", page.split("```toml\n").nth(1).unwrap().split("```").next().unwrap());
}

#[test]
fn compose_mounts_what_exists_and_its_services_find_each_other() {
    let compose = documents("deploy/compose/compose.yml").remove(0);
    for service in compose["services"].as_object().unwrap().values() {
        for (origin, _) in
            items(&service["volumes"]).map(|volume| volume.as_str().unwrap().split_once(':').unwrap())
        {
            let is_there = repository().join("deploy/compose").join(origin).exists();
            assert!(is_there || compose["volumes"].get(origin).is_some(), "{origin}");
        }
        assert!(items(&service["ports"]).all(|port| port.as_str().unwrap().starts_with("127.0.0.1:")));
    }
    let configuration = read("deploy/compose/hookfold.toml");
    let listeners =
        compose["services"]["kafka"]["environment"]["KAFKA_ADVERTISED_LISTENERS"].as_str().unwrap();
    assert_contains(listeners, configuration.split('"').nth(1).unwrap());
    let scraping = documents("deploy/prometheus/prometheus.yml").remove(0);
    for target in
        items(&scraping["scrape_configs"]).flat_map(|job| items(&job["static_configs"][0]["targets"]))
    {
        let (service, port) = target.as_str().unwrap().split_once(':').unwrap();
        assert_contains(&configuration, &format!("[{service}]\nadmin = \"0.0.0.0:{port}\""));
        assert_eq!(compose["services"][service]["command"][0], service);
    }
    for provisioning in ["datasource", "dashboards"] {
        assert_eq!(documents(&format!("deploy/compose/grafana-{provisioning}.yml"))[0]["apiVersion"], 1);
    }
}

#[test]
fn the_kubernetes_manifests_agree_with_the_production_configuration() {
    let configuration = read("deploy/hookfold.toml");
    let kustomization = documents("deploy/kustomization.yaml").remove(0);
    for resource in items(&kustomization["resources"]) {
        let manifests = documents(&format!("deploy/{}", resource.as_str().unwrap()));
        let (set, others) = manifests.split_first().unwrap();
        let pod = &set["spec"]["template"];
        let container = &pod["spec"]["containers"][0];
        assert_eq!(
            others.iter().any(|other| other["kind"] == "PodDisruptionBudget"),
            set["spec"]["replicas"] != 1
        );
        for selector in manifests.iter().map(|manifest| &manifest["spec"]["selector"]) {
            assert_eq!(*selector.get("matchLabels").unwrap_or(selector), pod["metadata"]["labels"]);
        }
        for port in items(&container["ports"]) {
            assert_contains(&configuration, &format!("0.0.0.0:{}", port["containerPort"]));
        }
        let probes = ["livenessProbe", "readinessProbe"].map(|probe| &container[probe]["httpGet"]["path"]);
        assert_eq!(probes, ["/healthz", "/readyz"]);
        let claim = &set["spec"]["volumeClaimTemplates"][0]["metadata"]["name"];
        let data = items(&container["volumeMounts"]).find(|mount| mount["name"] == *claim).unwrap();
        assert_eq!(
            configuration.matches(&format!("dir = \"{}/", data["mountPath"].as_str().unwrap())).count(),
            configuration.matches("dir = ").count()
        );
    }
    for file in configuration.split("{ file = \"").skip(1).map(|rest| rest.split('"').next().unwrap()) {
        assert_contains(&read("deploy/kubernetes/ingress.yaml"), &format!("path: {file} "));
    }
}

#[test]
fn the_image_is_not_run_as_root_and_the_units_run_real_commands() {
    assert_contains(read("deploy/Dockerfile").rsplit("\nFROM ").next().unwrap(), "\nUSER 10001");
    for service in ["ingress", "processor", "console"] {
        let unit = read(&format!("deploy/systemd/hookfold-{service}.service"));
        let start = unit.lines().find(|line| line.starts_with("ExecStart=")).unwrap();
        let help = succeed(hookfold(repository(), &[]).args(start.split(' ').skip(1)).arg("--help"));
        assert_contains(&help, &format!("Usage: hookfold {service}"));
    }
}

#[test]
fn the_readme_lists_every_page_and_no_link_is_dead() {
    let pages = fs::read_dir(repository().join("docs")).unwrap();
    let mut pages: Vec<_> =
        pages.map(|page| format!("docs/{}", page.unwrap().file_name().display())).collect();
    pages.iter().for_each(|page| assert_contains(&read("README.md"), &format!("]({page})")));
    pages.retain(|page| page.ends_with(".md"));
    pages.push("README.md".to_owned());
    for page in pages {
        for target in read(&page).split("](").skip(1).map(|rest| rest.split([')', '#']).next().unwrap()) {
            assert!(repository().join(&page).with_file_name(target).exists(), "{page} links to {target}");
        }
    }
}
