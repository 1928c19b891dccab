//! Configures a guest and boots it.

use std::path::Path;
use std::process::Command;

use tempfile::TempDir;

use super::host::{self, Handler, Host, Outcome, QMP_SOCKET};
use super::{CHECKS_VARIABLE, INSIDE_VARIABLE, Image, SLOTS};

const SCRIPT: &str = "script";

/// A guest that has not booted yet. Its directory, images included, lives as long as it does.
///
/// Device properties are QEMU's own, separated by commas: `"num-queues=2,packed=on"`.
pub struct Guest {
    directory: TempDir,
    arguments: Vec<String>,
    setup: String,
    slots_used: usize,
    iommu: &'static str,
    handler: Handler,
    environment: Vec<(&'static str, String)>,
}

impl Default for Guest {
    fn default() -> Self {
        Self::new()
    }
}

impl Guest {
    /// A guest with two processors, 512 MiB of memory and no disk. Pass `-m` or `-smp` to
    /// [`Self::qemu_arguments`] to override that.
    pub fn new() -> Self {
        let directory = tempfile::Builder::new().prefix("blkring-guest-").tempdir();
        Self {
            directory: directory.expect("cannot make the guest's directory"),
            arguments: Vec::new(),
            setup: String::new(),
            environment: Vec::new(),
            slots_used: 0,
            iommu: "intel",
            handler: Box::new(|_, question| {
                panic!("the test set no handler for ask_host({question:?})")
            }),
        }
    }

    /// The host's path of the guest's `/share`, which is also QEMU's working directory.
    pub fn directory(&self) -> &Path {
        self.directory.path()
    }

    /// Creates an image full of zeroes. The name must start with a letter.
    pub fn image(&self, name: &str, size_bytes: u64) -> Image {
        Image::create(self.directory(), name, size_bytes)
    }

    /// Attaches an NVMe controller with a namespace for each image and its properties, and
    /// returns its PCI address. Its id and serial number are `device1` in the first slot.
    pub fn nvme(&mut self, properties: &str, namespaces: &[(&Image, &str)]) -> &'static str {
        let id = format!("device{}", self.slots_used + 1);
        let address = self.pci_device(&join(&format!("nvme,serial={id}"), properties));
        for (image, properties) in namespaces {
            let namespace = format!("nvme-ns,bus={id},drive={}", image.name());
            self.drive(image);
            self.qemu_arguments(["-device", &join(&namespace, properties)]);
        }
        address
    }

    /// Attaches a modern virtio-blk device behind the IOMMU, and returns its PCI address.
    pub fn virtio_blk(&mut self, image: &Image, properties: &str) -> &'static str {
        let device =
            format!("virtio-blk-pci,drive={},iommu_platform=on,disable-legacy=on", image.name());
        self.drive(image).pci_device(&join(&device, properties))
    }

    /// Attaches any `-device` to the next free slot, and returns its PCI address.
    pub fn pci_device(&mut self, device: &str) -> &'static str {
        let address = *SLOTS.get(self.slots_used).expect("no slot is free");
        self.slots_used += 1;
        let slot = self.slots_used;
        self.qemu_arguments(["-device", &format!("{device},id=device{slot},bus=slot{slot}")]);
        address
    }

    /// Declares an image as a drive, for a device given to [`Self::pci_device`].
    pub fn drive(&mut self, image: &Image) -> &mut Self {
        self.qemu_arguments(["-drive", &image.drive_options()])
    }

    /// Gives the guest a virtio-iommu in place of Intel's IOMMU. It has no interrupt remapping.
    pub fn with_virtio_iommu(&mut self) -> &mut Self {
        self.iommu = "virtio";
        self
    }

    /// Gives the guest no IOMMU, so that its devices use physical addresses.
    pub fn without_iommu(&mut self) -> &mut Self {
        self.iommu = "none";
        self
    }

    /// Splits the guest into two NUMA nodes, each with one processor and half of the memory.
    pub fn with_two_numa_nodes(&mut self) -> &mut Self {
        self.qemu_arguments(["-smp", "2,sockets=2"]);
        for node in 0..2 {
            let memory = format!("memory-backend-ram,id=memory{node},size=256M");
            let node = format!("node,nodeid={node},cpus={node},memdev=memory{node}");
            self.qemu_arguments(["-object", &memory, "-numa", &node]);
        }
        self
    }

    /// Makes `load` use VFIO modules that have iommufd and no-IOMMU mode. Call it before loading any.
    /// The first use on a machine builds them, which takes about a minute.
    pub fn with_full_vfio(&mut self) -> &mut Self {
        let script = concat!(env!("CARGO_MANIFEST_DIR"), "/testbed/vfio-modules");
        let output = Command::new(script).output().expect("cannot start the script");
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        let directory = format!("/host{}", String::from_utf8_lossy(&output.stdout).trim_end());
        self.setup(&format!(
            r#"for file in {}/*.ko; do cp "$file" "/modules/$(basename "$file" | tr - _)"; done
               touch /modules/iommufd.needs
               echo iommufd >>/modules/vfio.needs"#,
            quote(&directory)
        ))
    }

    /// Adds to QEMU's command line.
    pub fn qemu_arguments<'a>(&mut self, words: impl IntoIterator<Item = &'a str>) -> &mut Self {
        self.arguments.extend(words.into_iter().map(str::to_owned));
        self
    }

    /// Runs the guest on the QEMU whose packages are unpacked in `root`.
    pub fn with_qemu(&mut self, root: &Path) -> &mut Self {
        let (usr, path) = (root.join("usr"), std::env::var("PATH").unwrap_or_default());
        let usr = usr.display();
        self.environment.push(("PATH", format!("{usr}/bin:{path}")));
        self.environment.push(("QEMU_MODULE_DIR", format!("{usr}/lib/x86_64-linux-gnu/qemu")));
        self.qemu_arguments([
            "-L",
            &format!("{usr}/share/qemu"),
            "-L",
            &format!("{usr}/share/seabios"),
        ])
    }

    /// Adds shell lines that run first, such as `load nvme poll_queues=1`.
    pub fn setup(&mut self, lines: &str) -> &mut Self {
        self.setup.extend([lines, "\n"]);
        self
    }

    /// Binds devices, given as addresses separated by spaces, to vfio-pci during set-up.
    pub fn to_vfio(&mut self, address: &str) -> &mut Self {
        self.setup(&format!("to-vfio {address}"))
    }

    /// Waits until the kernel has found `count` namespaces on its first NVMe controller. The kernel
    /// numbers them in order of discovery, so this links /dev/blockN and /dev/genericN to the nodes
    /// of the namespace whose NSID is N.
    pub fn link_namespaces(&mut self, count: u32) -> &mut Self {
        self.setup(&format!(
            "for n in $(seq {count}); do
               until [ -e /dev/ng0n$n ] && [ -e /dev/nvme0n$n ]; do sleep 0.1; done
               id=$(cat /sys/block/nvme0n$n/nsid)
               ln -s nvme0n$n /dev/block$id
               ln -s ng0n$n /dev/generic$id
             done"
        ))
    }

    /// Sets the handler for [`ask_host`](super::ask_host), and for `ask-host WORD...` in a script.
    pub fn on_question(
        &mut self,
        handler: impl FnMut(&mut Host, &str) -> String + 'static,
    ) -> &mut Self {
        self.handler = Box::new(handler);
        self
    }

    /// Boots the guest, runs a script under `sh -e` and returns what it printed.
    ///
    /// # Panics
    /// If the script fails, the IOMMU logs a fault, or the guest does not end in time.
    pub fn run_script(&mut self, script: &str) -> String {
        let outcome = self.try_script(script);
        if let Some(failure) = outcome.failure() {
            panic!("in the guest, {failure}; its console is above");
        }
        outcome.console
    }

    /// Boots the guest and runs the calling test in it, where [`inside`](super::inside) is true.
    ///
    /// # Panics
    /// If the test fails or does not run, the IOMMU logs a fault, or the guest times out.
    pub fn run_this_test(&mut self) -> String {
        let program = std::env::current_exe().expect("cannot find the test binary");
        let thread = std::thread::current();
        let test = thread.name().expect("call this on the test's own thread");
        let only = std::env::var(CHECKS_VARIABLE).unwrap_or_default();
        let console = self.run_script(&format!(
            "{CHECKS_VARIABLE}={} {} --exact {} --include-ignored --nocapture --color never",
            quote(&only),
            quote(&format!("/host{}", program.display())),
            quote(test),
        ));
        assert!(console.contains(" 1 passed;"), "{test} did not run");
        console
    }

    /// Boots the guest, runs a script and returns its outcome, whether or not it failed.
    pub fn try_script(&mut self, script: &str) -> Outcome {
        let text = format!("export {INSIDE_VARIABLE}=1\n{}{script}\n", self.setup);
        std::fs::write(self.directory().join(SCRIPT), text).expect("cannot write the script");
        let mut command = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/testbed/guest"));
        command
            .env("GUEST_IOMMU", self.iommu)
            .envs(self.environment.iter().cloned())
            .arg(self.directory())
            .arg(SCRIPT)
            .args(["-qmp", &format!("unix:{QMP_SOCKET},server=on,wait=off")])
            .args(&self.arguments);
        host::supervise(command, self.directory.path(), &mut self.handler)
    }
}

fn join(device: &str, properties: &str) -> String {
    match properties {
        "" => device.to_owned(),
        _ => format!("{device},{properties}"),
    }
}

fn quote(word: &str) -> String {
    format!("'{}'", word.replace('\'', r"'\''"))
}
