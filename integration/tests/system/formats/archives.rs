//! The disk in an archive is chosen by evidence, or by the user.

use blockferry_model::failure::Kind;

use super::Bench;

fn with_files() -> Bench {
    let bench = Bench::new();
    bench.make_real_disks();
    bench.sh(
        r"noise() { head -c $2 /dev/urandom > $1; }; noise live.iso.sig 512; noise blob 8192; noise kernel 30001; noise cache.db 2M
        sha256sum live.iso > SHA256SUMS; mkfs.fat -C efi.img 160; head -c 512 disk.img > mbr.bin
        qemu-img convert -O qcow2 raw q; qemu-img convert -O qed raw qed; echo '<Envelope/>' > vm.ovf
        mkdir -p rootfs/{etc,usr/share,var/lib}; echo web > rootfs/etc/hostname; cp blob rootfs/var/lib; cp disk.img rootfs/usr/share",
    );
    bench
}

#[test]
fn the_file_with_the_best_evidence_is_the_disk() {
    let bench = with_files();
    bench.sh(
        r"mkdir -p box/{Machines,Disks}; cd box; echo '{}' > metadata.json; head -c 61440 /dev/urandom > Machines/web.vmcx
        qemu-img convert -O vpc -o subformat=fixed ../efi.img Machines/web.vmgs; cp ../blob Disks/._web.vhdx
        qemu-img convert -O vhdx -o block_size=1M ../disk.img Disks/web.vhdx; cd ..
        mkdir -p backup/{etc,var/lib}; cp vm.ovf backup/etc; cp q backup/var/lib
        head -c 1100000 cache.db | zip -q > extras.zip; cat cache.db kernel > manual.pdf; truncate -s 1536K q",
    );
    for (members, disk) in [
        ("live.iso SHA256SUMS", "live.iso"),
        ("live.iso.sig live.iso", "live.iso"),
        ("blob live.iso mbr.bin kernel", "live.iso"),
        ("live.iso disk.img blob kernel", "disk.img"),
        ("vm.ovf live.iso q", "raw"),
        ("efi.img kernel blob", "efi.img"),
        ("box", "disk.img"),
        ("-C backup etc var", "raw"),
        ("q extras.zip manual.pdf", "raw"),
    ] {
        bench.sh(&format!("tar -cf packed {members}"));
        assert_eq!(bench.add("packed"), bench.add(disk), "{members}");
    }
}

#[test]
fn in_doubt_the_files_are_listed_and_one_can_be_named() {
    let bench = with_files();
    for (members, words, member, disk) in [
        ("q disk.img", "several disks (q, disk.img)", "q", "raw"),
        ("./rootfs", "root file system", "rootfs/usr/share/disk.img", "disk.img"),
        ("live.iso efi.img", "plainly", "./live.iso", "live.iso"),
        ("live.iso raw", "plainly", "raw", "raw"),
        ("live.iso vm.ovf", "plainly", "live.iso", "live.iso"),
        ("live.iso qed", "plainly", "live.iso", "live.iso"),
        ("blob kernel SHA256SUMS", "blob (8192 bytes), kernel (30001 bytes), SHA256SUMS", "blob", "blob"),
        ("cache.db SHA256SUMS", "plainly", "cache.db", "cache.db"),
    ] {
        bench.sh(&format!("tar -cf packed {members}"));
        assert_eq!(bench.add(&format!("packed --member {member}")), bench.add(disk), "{members}");
        bench.agent("add packed").fails(Kind::Usage).saying(words).saying("--member");
    }
    bench.agent("add packed --member other").fails(Kind::NotFound).saying("cache.db (2097152 bytes)");
    bench.agent("add packed --member SHA256SUMS").fails(Kind::Usage).saying("checksum list");
    bench.sh(
        "gzip -k q; tar -cf two q disk.img; mkdir many; touch many/{1..600}; zip -qr many.zip many disk.img",
    );
    for file in ["q", "q.gz"] {
        bench.agent(&format!("add {file} --member q")).fails(Kind::Usage).saying("leave out --member");
    }
    bench.sh("head -c 999 q.gz > cut.gz; tar -cf mixed cut.gz q.gz");
    assert_eq!(bench.add("mixed --member q.gz"), bench.add("raw"));
    assert_eq!(bench.add("two --format qcow2"), bench.add("raw"));
    bench.agent("add many.zip").fails(Kind::Usage).saying("--member");
    assert_eq!(bench.add("many.zip --member disk.img"), bench.add("disk.img"));
}

#[test]
fn an_ovas_pieces_are_joined_and_a_missing_one_is_noticed() {
    let bench = Bench::new();
    let image = bench.add("raw");
    for make in
        ["qemu-img convert -O vmdk -o subformat=streamOptimized raw web", "gzip < raw > web", "cp raw web"]
    {
        bench.sh(&format!(
            r#"{make}; split -n 3 -d -a 9 web web.
            echo "<Envelope><File ovf:href='web' ovf:size='$(stat -c %s web)' ovf:chunkSize='1'/></Envelope>" > web.ovf
            tar -cf whole web.ovf web.*1 web.*0 web.*2; tar -cf gap web.*0 web.*2; tar -cf short web.ovf web.*0 web.*1"#
        ));
        assert_eq!([bench.add("whole"), bench.add("whole --member web")], [&*image; 2], "{make}");
        for file in ["gap", "short"] {
            bench.agent(&format!("add {file}")).fails(Kind::Verification).saying("a piece of web is missing");
        }
    }
}
