//! RADOS objects on a real cluster, cross-checked with Ceph's own tools.

use blkring::ErrorKind;
use blkring_tests::ceph::Ceph;

#[test]
#[ignore = "needs Ceph"]
fn a_missing_pool_is_named() {
    let cluster = Ceph::shared().connect();
    cluster.pool("test").unwrap();
    let error = cluster.pool("absent").unwrap_err();
    assert_eq!(error.kind(), ErrorKind::NotFound);
    assert!(error.to_string().contains("\"absent\""), "{error}");
}
