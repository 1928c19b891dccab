//! Object maps (omap), and atomic updates.

use std::collections::BTreeMap;
use std::thread;

use blkring::ErrorKind::{Aborted, AlreadyExists, InvalidInput, NotFound, Unsupported};
use blkring::ceph::Update;

use crate::{Fixture, assert_refused, contents};

fn map<const N: usize>(entries: [(&str, &str); N]) -> BTreeMap<Vec<u8>, Vec<u8>> {
    entries.map(|(key, value)| (key.into(), value.into())).into()
}

#[test]
#[ignore = "needs Ceph"]
fn omap_entries_interoperate_with_the_rados_tool() {
    let fixture = Fixture::namespace("maps");
    let object = fixture.object("map");
    assert_refused(object.map(), NotFound, "\"map\"");
    assert_refused(object.map_value("b"), NotFound, "\"map\"");
    let first = Update::new().clear().set("b", "2").set("a", "").set("c", "3").remove("c");
    object.update(&first.write_full("header")).unwrap();
    assert_eq!(fixture.rados(&["listomapkeys", "map"]), "a\nb\n");
    assert_eq!(fixture.rados(&["getomapval", "map", "b", "/dev/stdout"]), "2");
    assert_eq!(fixture.get("map"), b"header");

    fixture.rados(&["setomapval", "map", "d", "4"]);
    object.update(&Update::new().remove("b").remove("d").set("b", "two").remove("absent")).unwrap();
    fixture.rados(&["setomapval", "map", "e", "5"]);
    assert_eq!(object.map().unwrap(), map([("a", ""), ("b", "two"), ("e", "5")]));
    assert_eq!(object.map_value("a").unwrap(), Some(Vec::new()));
    assert_eq!(object.map_value("d").unwrap(), None);

    object.update(&Update::new().set("lost", "").clear().set("only\0", "\0")).unwrap();
    assert_eq!(object.map().unwrap(), map([("only\0", "\0")]));
    assert_refused(object.update(&Update::new().set("", "x")), InvalidInput, "empty");
}

#[test]
#[ignore = "needs Ceph"]
fn a_failed_condition_changes_nothing() {
    let fixture = Fixture::namespace("conditions");
    let object = fixture.object("map");
    assert_refused(object.update(&Update::new().if_version(1)), Aborted, "another version");
    object.update(&Update::new().if_version(0).if_absent("empty").set("empty", "")).unwrap();
    let version = object.stat().unwrap().version;

    let change = || Update::new().clear().set("new", "1").write_full("new");
    assert_refused(object.update(&change().if_absent("empty")), AlreadyExists, "has the key");
    for wrong in [0, version + 1] {
        assert_refused(object.update(&change().if_version(wrong)), Aborted, "another version");
        assert_refused(
            object.update(&change().if_version(wrong).if_absent("x")),
            Aborted,
            "version",
        );
    }
    assert_eq!((object.map().unwrap(), contents(&object)), (map([("empty", "")]), vec![]));
    object.update(&change().if_version(version).if_absent("new")).unwrap();
    assert_refused(object.update(&change().if_version(version)), Aborted, "another version");
    assert_eq!(object.map().unwrap(), map([("new", "1")]));
}

#[test]
#[ignore = "needs Ceph"]
fn of_racing_creators_exactly_one_wins() {
    let fixture = Fixture::namespace("races");
    let object = fixture.object("map");
    let wins = |key: &u8| match object.update(&Update::new().if_absent([*key]).set([*key], "")) {
        Err(error) if error.kind() == AlreadyExists => false,
        result => result.map(|()| true).unwrap(),
    };
    let mut won: Vec<u8> = thread::scope(|scope| {
        let racers = [(); 4].map(|()| scope.spawn(|| (1..=50).filter(wins).collect::<Vec<_>>()));
        racers.into_iter().flat_map(|racer| racer.join().unwrap()).collect()
    });
    won.sort();
    assert_eq!(won, Vec::from_iter(1..=50));
}

#[test]
#[ignore = "needs Ceph"]
fn a_map_of_many_pages_is_read_consistently() {
    let fixture = Fixture::namespace("pages");
    let object = fixture.object("map");
    let fill = |key: fn(u32) -> String, value: u8| {
        let update = (0..2500).fold(Update::new().clear(), |all, it| all.set(key(it), [value]));
        object.update(&update).unwrap();
    };
    let key = |number| format!("{}\0{number}", number / 10);
    fill(key, 0);
    thread::scope(|scope| {
        let writer = scope.spawn(|| (1..20).for_each(|value| fill(key, value)));
        let mut is_last = false;
        while !is_last {
            is_last = writer.is_finished();
            let values = Vec::from_iter(object.map().unwrap().into_values());
            assert!(values == vec![values[0].clone(); 2500]);
        }
    });
    fill(|number| format!("same\0{number}"), 0);
    assert_refused(object.map(), Unsupported, "NUL");
}
