//! Boots a corpus disk to its login prompt, emulated.
//!
//! The disks have no boot loader. GRUB is given to qemu in place of a kernel, and reads the real one and its initrd from the disk.

use std::{fs, thread, time::Duration, time::Instant};

use blockferry_integration::{Lab, Program, args};

use crate::bench::refuse;

const GRUB: &str = "linux (hd0)/vmlinuz root=/dev/vda rw console=ttyS0\ninitrd (hd0)/initrd.img\nboot\n";
const LONGEST_BOOT: Duration = Duration::from_secs(15 * 60);

pub(super) struct Guest<'a>(&'a Lab);

impl<'a> Guest<'a> {
    pub(super) fn new(lab: &'a Lab) -> Self {
        fs::write(lab.path("grub.cfg"), GRUB).expect("the scratch directory has room");
        lab.sh("grub-mkimage -O i386-pc -p '(hd0)' -c grub.cfg -o grub.img biosdisk ext2 linux boot");
        Self(lab)
    }

    /// On a new overlay over a path or a URL. `at_the_prompt` is called before the guest is killed.
    pub(super) fn boot<T>(&self, backing: &str, at_the_prompt: impl FnOnce() -> T) -> T {
        let overlay = self.0.path("guest.qcow2");
        Program::new("qemu-img")
            .args(args!["create", "-f", "qcow2", "-F", "raw", "-b", backing, overlay])
            .succeeds();
        let machine = "-accel tcg -m 1024 -display none -serial stdio -nic none -kernel grub.img -drive file=guest.qcow2,if=virtio";
        let mut qemu =
            Program::new("qemu-system-x86_64").args(machine.split(' ')).in_directory(self.0.path("")).spawn();
        let began = Instant::now();
        while !qemu.output().contains(" login: ") {
            if !qemu.is_running() || began.elapsed() > LONGEST_BOOT {
                refuse(format!("the guest did not boot: {}", qemu.kill()));
            }
            thread::sleep(Duration::from_millis(100));
        }
        at_the_prompt()
    }
}
