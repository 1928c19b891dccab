//! Images in RBD namespaces, and a namespace as a pool of volumes.

use blkring::ErrorKind::{InvalidInput, NotFound};

use crate::*;

#[test]
#[ignore = "needs Ceph"]
fn a_namespace_is_a_pool_of_its_own_even_for_a_user_confined_to_it() {
    let outer = volume::open(private_pool("tenants")).unwrap();
    outer.create("outer", MIB).unwrap();
    rbd("namespace create tenants/first");
    let caps = ["profile rbd", "profile rbd pool=tenants namespace=first"];
    let (_conf, keys) = new_user("tenant", caps);
    let pool = volume::open(format!("rbd:tenants?namespace=first&{keys}")).unwrap();
    management::run(&*pool);

    put(&new_volume(&*pool, "disk", MIB), 0, MIB, 1);
    pool.create_snapshot("disk", "s").unwrap();
    put(&open(&*pool, "disk"), 0, MIB, 2);
    assert_eq!([rbd("ls tenants/first"), rbd("ls tenants")], ["disk\n", "outer\n"]);
    for (name, byte) in [("first/disk?", 2), ("first/disk@s?", 1), ("disk?namespace=first&", 2)] {
        assert_holds(&blkring::open(format!("rbd:tenants/{name}{keys}")).unwrap(), 0, MIB, byte);
    }
    pool.remove("disk").unwrap();
    rbd("namespace remove tenants/first");
}

#[test]
#[ignore = "needs Ceph"]
fn a_wrong_namespace_is_named() {
    let uri = |path| uri(Ceph::shared(), path);
    assert_refused(blkring::open(uri("test/absent/disk")), NotFound, "no namespace \"absent\"");
    assert_refused(volume::open(uri("test") + "&namespace=absent"), NotFound, "no namespace");
    assert_refused(volume::open(uri("test/absent/")), InvalidInput, "?namespace=");
}

#[test]
#[ignore = "needs Ceph"]
fn an_image_whose_name_has_a_slash_comes_before_a_namespace() {
    rbd("namespace create test/left");
    rbd("create test/left/right --size=1M");
    // The rbd tool cannot make such an image. librbd finds an image by the object that holds its
    // ID, so a copy of that object gives it a second name.
    rbd("create test/slashed --size=2M");
    let (pool, mut id) = (Ceph::shared().connect().pool("test").unwrap(), [0; 64]);
    let len = pool.object("rbd_id.slashed").unwrap().read(0, &mut id).unwrap();
    pool.object("rbd_id.left/right").unwrap().write_full(&id[..len]).unwrap();
    let capacity = |uri: String| blkring::open(uri).unwrap().capacity();
    assert_eq!(capacity(uri(Ceph::shared(), "test/left/right")), 2 * MIB);
    assert_eq!(capacity(uri(Ceph::shared(), "test/right") + "&namespace=left"), MIB);

    // The claim asks about the same image that would be opened.
    let claim = |path| blkring::open(uri(Ceph::shared(), path) + "&exclusive=on");
    // A different time-out makes the writer a separate client.
    let _writer = blkring::open(uri(Ceph::shared(), "test/slashed") + "&timeout=29s").unwrap();
    assert_refused(claim("test/left/right"), blkring::ErrorKind::Busy, "has the image open");
}
