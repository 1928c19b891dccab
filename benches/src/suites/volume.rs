//! Compares volumes with a plain file and with qcow2.

use std::process::Command;

use blkring::volume::DEFAULT_CLUSTER_BYTES;

use crate::Result;
use crate::candidate::{Candidate, Sample, blkring, number};
use crate::process::{Core, built_program, pinned, run_to_exit};
use crate::session::{Bound, Session};
use crate::workload::Workload;

const VOLUME_MEBIBYTES: usize = 256;

fn cli(arguments: &[&str]) -> Result<()> {
    run_to_exit(Command::new(built_program("blkring")).args(arguments)).map(drop)
}

fn qemu_img(arguments: &[&str]) -> Result<String> {
    Ok(run_to_exit(pinned(Core::Client, "qemu-img").args(arguments))?.output)
}

/// Makes a pool whose volume "v" holds `image`, and returns that volume's URI.
fn filled_volume(pool: &str, image: &str) -> Result<String> {
    let _ = std::fs::remove_file(pool);
    cli(&["pool", "format", pool, "--size", "1G"])?;
    cli(&["volume", "create", pool, "v", &format!("{VOLUME_MEBIBYTES}M")])?;
    let uri = format!("volume:v?pool={pool}");
    cli(&["copy", image, &uri])?;
    Ok(uri)
}

pub(super) fn run(session: &mut Session) -> Result<()> {
    let image = session.dense_file("image", VOLUME_MEBIBYTES)?;
    let pool = session.path("pool").display().to_string();
    let uri = filled_volume(&pool, &image)?;
    // Page cache performance depends on how a file was written, so the plain file for the
    // comparison is a second pool file that was filled in the same way.
    let plain_file = session.path("twin").display().to_string();
    filled_volume(&plain_file, &image)?;
    let size = [&*format!("--size={VOLUME_MEBIBYTES}M")];
    for (path, keys) in [("volume on a cached file", ""), ("volume with O_DIRECT", "?direct=on")] {
        let (uri, plain_file) = (format!("{uri}{keys}"), format!("{plain_file}{keys}"));
        let candidates = [
            blkring(&uri, &[], Core::Client).named("volume"),
            blkring(&plain_file, &size, Core::Client).named("plain file"),
        ];
        for write in [false, true] {
            let comparison =
                session.compare(path, &Workload { write, ..session.reads(32) }, &candidates)?;
            session.add_iops_target(&comparison, "plain file", 0.9);
        }
    }
    first_writes(session, &pool, &image)?;
    scale(session)
}

/// Measures copy-on-write: takes a snapshot, writes 4 KiB to each cluster at queue depth 32, and
/// flushes.
fn first_writes(session: &mut Session, pool: &str, image: &str) -> Result<()> {
    let clusters = (VOLUME_MEBIBYTES as u64) << 20 >> DEFAULT_CLUSTER_BYTES.ilog2();
    let rate = |seconds: f64| Ok(Sample::from([("iops", clusters as f64 / seconds)]));
    let ours = |_: &Workload| {
        let uri = filled_volume(pool, image)?;
        cli(&["snapshot", "create", pool, "v", "s"])?;
        rate(write_each_cluster(&blkring::open(uri)?, clusters)?)
    };
    let qcow2 = session.path("qcow2").display().to_string();
    let theirs = |_: &Workload| {
        let (cluster, count) = (DEFAULT_CLUSTER_BYTES.to_string(), clusters.to_string());
        qemu_img(&[
            "convert",
            "-t",
            "writeback",
            "-O",
            "qcow2",
            "-o",
            &format!("cluster_size={cluster}"),
            image,
            &qcow2,
        ])?;
        qemu_img(&["snapshot", "-c", "s", &qcow2])?;
        let shape =
            ["-c", &count, "-d", "32", "-s", "4096", "-S", &cluster, "--flush-interval", &count];
        let output =
            qemu_img(&[&["bench", "-w", "-t", "writeback"], &shape[..], &[&qcow2]].concat())?;
        let seconds =
            output.split("Run completed in ").nth(1).and_then(|rest| rest.split(' ').next());
        rate(seconds.ok_or("qemu-img bench gave no time")?.parse()?)
    };
    let candidates =
        [Candidate::new("volume", ours), Candidate::new("qcow2", theirs).needs("qemu-img")];
    let comparison = session.compare_named(
        "volume",
        "first 4 KiB writes after a snapshot",
        &session.reads(32),
        &candidates,
        session.runs,
    )?;
    session.add_iops_target(&comparison, "qcow2", 3.0);
    Ok(())
}

fn write_each_cluster(device: &blkring::Device, clusters: u64) -> Result<f64> {
    let (mut queue, mut idle) = (device.queue(32)?, device.buffers(32, 4096)?);
    idle.iter_mut().for_each(|buffer| buffer.fill(0xA5));
    let mut offsets = (0..clusters).map(|cluster| cluster * DEFAULT_CLUSTER_BYTES);
    let start = std::time::Instant::now();
    loop {
        for (buffer, offset) in idle.drain(..).zip(&mut offsets) {
            queue.submit(blkring::Request::write(offset, buffer))?;
        }
        if !queue.wait(std::time::Duration::MAX) {
            device.flush()?;
            return Ok(start.elapsed().as_secs_f64());
        }
        while let Some(completion) = queue.pop() {
            completion.result?;
            idle.extend(completion.into_buffer());
        }
    }
}

/// Records the metrics of the `volume_scale` program, which has no peer.
fn scale(session: &mut Session) -> Result<()> {
    const METRICS: [(&str, &str); 11] = [
        ("snapshot-ms", "/snapshots/create-ms/p50"),
        ("iops-through-1", "/snapshots/read-iops-through-1"),
        ("iops-through-1000", "/snapshots/read-iops-through-1000"),
        ("100G-open-ms", "/opening/0/open-ms"),
        ("100G-memory-bytes", "/opening/0/memory-bytes"),
        ("1000G-open-ms", "/opening/1/open-ms"),
        ("1000G-memory-bytes", "/opening/1/memory-bytes"),
        ("mib-per-tib", "/opening/1/memory-mib-per-tib"),
        ("empty-1P-memory-bytes", "/empty-1-pib-volume/memory-bytes"),
        ("10000-volumes-create-ms", "/many-volumes/create-ms"),
        ("10000-volumes-open-ms", "/many-volumes/open-ms"),
    ];
    let run = |_: &Workload| {
        let json = serde_json::from_str(
            &run_to_exit(&mut pinned(Core::Client, built_program("volume_scale")))?.output,
        )?;
        METRICS.into_iter().map(|(name, pointer)| Ok((name, number(&json, pointer)?))).collect()
    };
    let comparison = session.compare_named(
        "volume",
        "scale",
        &session.reads(32),
        &[Candidate::new("volume", run)],
        1,
    )?;
    let metric = |name| comparison.median("volume", name);
    session.target(
        "Snapshot of 100 GiB mapped, without the device's flushes: ms",
        Bound::AtMost(10.0),
        metric("snapshot-ms"),
    );
    let ratio = metric("iops-through-1000")
        .zip(metric("iops-through-1"))
        .map(|(deep, shallow)| deep / shallow);
    session.target(
        "Reading through 1,000 snapshots: rate over one snapshot",
        Bound::AtLeast(0.95),
        ratio,
    );
    session.target(
        "Memory of a pool: MiB per TiB mapped",
        Bound::AtMost(256.0),
        metric("mib-per-tib"),
    );
    Ok(())
}
