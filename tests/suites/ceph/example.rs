//! The `ceph_objects` example, and its error messages when a prerequisite is missing.

use std::process::Command;

use blkring_tests::ceph::Ceph;
use blkring_tests::programs::{example, output_of};

use crate::Fixture;

fn stderr_of_failure(command: &mut Command) -> String {
    let output = command.env_remove("CEPH_ARGS").output().unwrap();
    assert_eq!(output.status.code(), Some(1));
    String::from_utf8(output.stderr).unwrap()
}

#[test]
#[ignore = "needs Ceph"]
fn the_example_runs_or_names_what_is_missing() {
    let (fixture, program) = (Fixture::pool("example"), example("ceph_objects"));
    let run = || Ceph::shared().tool(program.get_program().to_str().unwrap());
    assert_eq!(output_of(run().arg("example")).matches("foo").count(), 8);
    assert_eq!((fixture.get("greeting"), fixture.get("foo7")), (b"hello".into(), b"bar".into()));

    assert!(
        stderr_of_failure(run().arg("absent")).contains("cannot find the Ceph pool \"absent\"")
    );
    let directory = tempfile::tempdir().unwrap();
    let unconfigured = stderr_of_failure(run().env("CEPH_CONF", directory.path().join("absent")));
    assert!(unconfigured.contains("cannot read a Ceph configuration"), "{unconfigured}");
    // The program still starts, because it loads librados at run time.
    std::fs::write(directory.path().join("librados.so.2"), "").unwrap();
    let unloadable = stderr_of_failure(run().env("LD_LIBRARY_PATH", directory.path()));
    assert!(unloadable.contains("install the package librados2"), "{unloadable}");
}
