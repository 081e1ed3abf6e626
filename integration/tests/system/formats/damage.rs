//! Files that cannot give their disk say why, and leave nothing behind.

use blockferry_integration::{Program, disk, wait_until};
use blockferry_model::failure::Kind;

use super::Bench;

/// qemu itself reads most of these as if the rest were zeros.
#[test]
fn a_cut_file_of_any_kind_is_called_truncated() {
    let bench = Bench::new();
    bench.lab.disk("full", &disk::noise(4, 1 << 20));
    for line in [
        "qemu-img convert -O qcow2 full whole",
        "qemu-img convert -O qcow2 -o extended_l2=on full whole",
        "qemu-img convert -O qcow2 -c raw whole",
        "qemu-img convert -O vmdk full whole",
        "qemu-img convert -O vmdk -o subformat=streamOptimized full whole",
        "qemu-img convert -O vpc full whole",
        "qemu-img convert -O vhdx -o block_size=1M full whole",
        "qemu-img convert -O vdi full whole",
        "gzip -1 < full > whole",
        "xz -0 < full > whole",
        "zstd < full > whole",
        "tar -cf whole full",
        "bzip2 -1 < full > whole",
        "lz4 -B4 < full > whole",
        "lz4 -l < full > whole",
        "lzma -0 < full > whole",
        "zip -q - full > whole",
        "zip -q0 inner.zip full; zip -q0 - inner.zip full > whole",
        "img2simg full whole",
        "img2simg full sparse; gzip -1 < sparse > whole",
    ] {
        bench.sh(line);
        // Some writers pad the end.
        let bytes = std::fs::read(bench.path("whole")).unwrap();
        let last = bytes.iter().rposition(|&byte| byte != 0).unwrap();
        for length in [300, last / 2, last - 8] {
            std::fs::write(bench.path("cut"), &bytes[..length]).unwrap();
            let outcome = bench.agent("add cut").run();
            assert!(outcome.stderr.contains("is truncated"), "{line}, cut to {length}: {}", outcome.stderr);
            outcome.failed(Kind::Verification);
        }
    }
    bench.sh("qemu-img convert -O vmdk -o subformat=monolithicFlat full split.vmdk; truncate -s -1 split-flat.vmdk");
    bench.agent("add split.vmdk").fails(Kind::Verification).saying("split-flat.vmdk is truncated");
    bench.assert_nothing_was_kept();
}

#[test]
fn each_other_fault_is_named() {
    let bench = Bench::new();
    let poke = r#"poke() { printf "$2" | dd of=bad bs=1 seek=$(($1)) conv=notrunc; }; rm -f bad"#;
    for (line, kind, words) in [
        (
            "qemu-img create -f qcow2 --object secret,id=s,data=x -o encrypt.format=aes,encrypt.key-secret=s bad 1M",
            Kind::Usage,
            "is encrypted",
        ),
        (r#"printf '# Disk DescriptorFile\nencryption.keySafe = "x"\n' > bad"#, Kind::Usage, "is encrypted"),
        (r"qemu-img convert -O qcow2 raw bad; poke 79 '\2'", Kind::Verification, "marked it corrupt"),
        (r"qemu-img convert -O qcow2 raw bad; poke 23 '\77'", Kind::Verification, "its header"),
        (r"qemu-img convert -O qcow2 raw bad; poke 73 '\1'", Kind::Verification, "Unsupported qcow2 feature"),
        (
            r"qemu-img convert -c -O qcow2 raw bad; poke 0x50000 '\377\377'",
            Kind::Verification,
            "cannot read the disk near byte",
        ),
        (
            "qemu-img create -f qcow2 bad 1M; qemu-img rebase -u -b bad -F qcow2 bad",
            Kind::Verification,
            "leads back to it",
        ),
        (r"qemu-img convert -O vpc raw bad; poke 63 '\4'", Kind::Usage, "differencing VHD"),
        (r"qemu-img convert -O vdi raw bad; poke 0x4c '\4'", Kind::Usage, "differencing VDI"),
        (r"qemu-img convert -O vhdx raw bad; poke 0x310004 '\2'", Kind::Usage, "differencing VHDX"),
        (r"qemu-img convert -O vhdx raw bad; poke 0x30010 x", Kind::Verification, "metadata is incomplete"),
        (r"qemu-img convert -O vmdk raw bad; poke 20 '\0'", Kind::Verification, "impossible size"),
        (
            "qemu-img convert -O vmdk raw base; qemu-img create -f vmdk -b base -F vmdk bad; qemu-io base -c 'write 0 512'",
            Kind::Verification,
            "has changed since",
        ),
        ("qemu-img create -f qed bad 1M", Kind::Usage, "a QED image"),
        ("gzip -1 < raw > bad; poke 200000 garbled", Kind::Verification, "is damaged"),
        ("xz -0 < raw > bad; poke 200000 garbled", Kind::Verification, "is damaged"),
        ("zstd < raw > bad; poke 200000 garbled", Kind::Verification, "is damaged"),
        ("bzip2 < raw > bad; poke 200000 garbled", Kind::Verification, "is damaged"),
        ("lz4 < raw > bad; poke 200000 garbled", Kind::Verification, "is damaged"),
        ("lzma -0 < raw > bad; poke 200000 garbled", Kind::Verification, "is damaged"),
        ("zip -q0 - raw > bad; poke 200000 garbled", Kind::Verification, "is damaged"),
        ("zip -qP secret - raw > bad", Kind::Usage, "is encrypted"),
        // A second part that is lost must not pass for a trailer.
        (
            "gzip -1 < raw > bad; at=$(stat -c %s bad); echo more | gzip >> bad; poke at x",
            Kind::Verification,
            "is damaged",
        ),
        (
            "gzip -1 < raw > bad; at=$(stat -c %s bad); gzip -1 < raw >> bad; poke at xyz",
            Kind::Verification,
            "is damaged",
        ),
        (r"(gzip -1 < raw; printf '\37') > bad", Kind::Verification, "is truncated"),
        ("tar -czf bad raw; poke 200000 garbled", Kind::Verification, "is damaged"),
        ("cp raw second; tar -cf bad raw second", Kind::Usage, "--member: raw (4195840 bytes), second"),
        ("echo '<Envelope/>' > a.ovf; tar -cf bad a.ovf", Kind::Usage, "holds no disk"),
        ("echo a > a; echo b > b; tar -cf bad a b", Kind::Usage, "holds no disk"),
    ] {
        bench.sh(&format!("{poke}; {line}"));
        bench.agent("add bad").fails(kind).saying(words);
    }
    bench.assert_nothing_was_kept();
}

#[test]
fn a_disk_that_qemu_writes_to_is_in_use_and_one_that_it_reads_is_not() {
    let bench = Bench::new();
    bench.sh("qemu-img create -f qcow2 -b raw -F raw over; qemu-img create -f qcow2 -b over -F qcow2 top; cp raw lone");
    let serve = |format: &str, name: &str| {
        let socket = bench.path(&format!("{name}.socket"));
        let started = bench.path(&format!("{name}.pid"));
        let server = Program::new("qemu-nbd").args(["-f", format, name, "-k"]).args([
            socket,
            "--pid-file".into(),
            started.clone(),
        ]);
        let server = server.in_directory(bench.path("")).spawn();
        wait_until("qemu-nbd to start", || started.exists());
        server
    };
    let _writers = [serve("qcow2", "over"), serve("raw", "lone")];
    for name in ["over", "top", "lone"] {
        bench.agent(&format!("add {name}")).fails(Kind::Conflict).saying("is in use");
    }
    bench.add("raw");
}
