//! `crypt:` on a RAM disk, against the cipher alone in `openssl speed`.

use crate::Result;
use crate::candidate::{Candidate, Sample, blkring};
use crate::process::{Core, pinned, run_to_exit};
use crate::session::Session;
use crate::workload::Workload;

const OPENSSL: &str = "openssl speed";

/// The rate at which OpenSSL encrypts or decrypts buffers of the workload's request size.
fn openssl_speed(workload: &Workload) -> Result<Sample> {
    let mut command = pinned(Core::Client, "openssl");
    command.args(["speed", "-mr", "-elapsed", "-evp", "aes-256-xts"]);
    command.args(["-bytes", &workload.block_bytes.to_string()]);
    command.args(["-seconds", &workload.time.as_secs().max(1).to_string()]);
    let output = run_to_exit(command.args((!workload.write).then_some("-decrypt")))?.output;
    let line = output.lines().find(|line| line.starts_with("+F:"));
    let bytes_per_second: f64 =
        line.and_then(|line| line.rsplit(':').next()).ok_or("openssl gave no rate")?.parse()?;
    Ok(Sample::from([("iops", bytes_per_second / workload.block_bytes as f64)]))
}

pub(super) fn run(session: &mut Session) -> Result<()> {
    let key_file = session.path("key");
    std::fs::write(&key_file, Vec::from_iter(0..64))?;
    let uri = |sector_bytes: u32| {
        let key_file = key_file.display();
        format!("crypt:?device=mem:?size=8M&key-file={key_file}&sector-size={sector_bytes}")
    };
    let (small_sectors, large_sectors) = (uri(512), uri(4096));
    let candidates = [
        blkring(&small_sectors, &[], Core::Client),
        blkring(&large_sectors, &[], Core::Client).named("4 KiB sectors"),
        Candidate::new(OPENSSL, openssl_speed).needs("openssl"),
    ];
    for write in [false, true] {
        let workload = Workload { write, block_bytes: 128 << 10, ..session.reads(1) };
        let name = workload.to_string();
        let comparison =
            session.compare_named("crypt", &name, &workload, &candidates, session.runs)?;
        session.add_iops_target(&comparison, OPENSSL, 0.8);
    }
    Ok(())
}
