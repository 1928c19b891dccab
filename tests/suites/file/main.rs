//! Files, kernel block devices and NVMe passthrough.

#[test]
fn smoke() {
    for keys in ["direct=off", "direct=on", "io-uring=off"] {
        let file = tempfile::NamedTempFile::new().unwrap();
        file.as_file().set_len(1 << 20).unwrap();
        let device = blkring::open(format!("file:{}?{keys}", file.path().display())).unwrap();
        device.write_at(5000, b"hello").unwrap();
        device.flush().unwrap();
        device.write_zeroes(0, 4096, blkring::Flags::empty()).unwrap();
        let mut text = [0; 5];
        device.read_at(5000, &mut text).unwrap();
        assert_eq!(&text, b"hello");
    }
}
