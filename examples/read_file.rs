//! Prints the first bytes of a file or of any other device.
//!
//! `cargo run --example read_file -- README.md`

fn main() -> blkring::Result<()> {
    let uri = std::env::args_os().nth(1).unwrap_or("README.md".into());
    let device = blkring::Uri::parse(uri)?.with("read-only", "on").open()?;
    let mut bytes = vec![0; device.capacity().min(64) as usize];
    device.read_at(0, &mut bytes)?;
    println!("{}", bytes.escape_ascii());
    Ok(())
}
