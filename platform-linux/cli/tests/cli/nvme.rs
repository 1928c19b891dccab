//! `blkring nvme`, on the controller model over vfio-user.

use blkring_tests::nvme_model::{Config, MetadataConfig, Model, NamespaceConfig, Server};
use serde_json::json;

use crate::shell::Shell;

/// A controller whose namespace has a protection type that does not exist.
fn unusable() -> Model {
    let metadata = MetadataConfig { dps: 5, ..Default::default() };
    let namespace = NamespaceConfig {
        lbads: 12,
        blocks: 256,
        metadata_bytes: 8,
        metadata,
        ..Default::default()
    };
    Model::new(Config { namespaces: vec![namespace], ..Default::default() })
}

#[test]
fn health_is_shown_even_without_a_usable_namespace() {
    let (shell, server) = (Shell::new(), Server::start(&unusable()));
    let line = format!("blkring nvme health {}", server.uri());
    let health = shell.json(&line);
    assert_eq!(
        (&health["model"], &health["temperature-celsius"]),
        (&json!("blkring model"), &json!(37))
    );
    assert_eq!(
        (&health["critical-warnings"], &health["available-spare-percent"]),
        (&json!([]), &json!(100))
    );
    let text = shell.ok(&line);
    assert!(
        text.lines().any(|line| line.split_whitespace().eq(["critical-warnings", "none"])),
        "{text}"
    );
    shell.fails("blkring nvme health mem:", "does not name an NVMe controller");
}

#[test]
fn format_needs_force_and_makes_a_namespace_usable() {
    let (shell, model) = (Shell::new(), unusable());
    let server = Server::start(&model);
    let (uri, format) = (server.uri(), format!("blkring nvme format {}", server.uri()));
    shell.fails(&format!("blkring info {uri}"), "protection type");
    shell.fails(&format, "--force");
    shell.fails(&format!("{format} --force --block-size 2k"), "no LBA format");
    shell.fails(&format!("{format}?read-only=on --force"), "read-only");
    shell.exits_with(2, &format!("{format} --force --block-size 520"), "power of two");
    let claim = blkring::Uri::parse(&uri).unwrap().claim().unwrap();
    shell.fails(&format!("{format} --force"), "in use");
    drop(claim);
    assert!(model.lock().stats.formats.is_empty());

    let said = shell.ok(&format!("{format} --force --block-size 512"));
    assert_eq!(said, "formatted namespace 1 with blocks of 512 bytes\n");
    assert_eq!(shell.json(&format!("blkring info {uri}"))["request-alignment"], 512);
    model.assert_no_violations();
}
