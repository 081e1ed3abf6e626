//! Compressors, zip and Android's sparse images, as their real writers leave them.

use blockferry_integration::{BLOCK, MIB, disk};
use blockferry_model::failure::Kind;

use super::Bench;

#[test]
fn each_gives_the_raw_uuid_from_a_file_and_from_a_pipe() {
    let bench = Bench::new();
    bench.make_real_disks();
    // Longer than one block of legacy lz4, and with blocks that are one word over and over.
    disk::patch(&bench.path("disk.img"), 9 * MIB as u64, &b"fill".repeat(BLOCK));
    let image = bench.add("disk.img");
    bench.sh("mv disk.img d; img2simg d sparse; qemu-img convert -O qcow2 d q; mkdir __MACOSX; cp q __MACOSX/._d; echo hello > README");
    for line in [
        "bzip2 -1 < d",
        "head -c 1000 d | bzip2; tail -c +1001 d | bzip2 -1",
        "lz4 < d",
        "lz4 -BD -B4 -BX --content-size -c d",
        r"printf 'P*M\30\4\0\0\0skip'; head -c 1000 d | lz4; lz4 < /dev/null; tail -c +1001 d | lz4 -l",
        "lz4 -l < d",
        "head -c 1000 d | lz4 -l; tail -c +1001 d | lz4 -l; head -c 100 /dev/zero",
        "lzma -0 < d",
        "xz --format=lzma --lzma1=preset=0,lc=1,pb=0,dict=96KiB < q",
        "gzip -1 < d; head -c 3000 /dev/zero",
        r#"gzip -1 < d; printf '\0\0\0\0\0\0\0\0{"supported_devices": []}\nFWx0crc!\1\0\0\0\0\0\0\62'"#,
        "head -c 1000 d | gzip; head -c 999 /dev/zero; tail -c +1001 d | gzip -1",
        "bsdtar -czf - d | cat",
        "bsdtar -cjf - d | cat",
        "bsdtar --zstd -cf - d | cat",
        "bsdtar --lzma --options compression-level=0 -cf - d | cat",
        "bsdtar --lz4 -cf - d | cat",
        "tar --format=v7 -c d",
        "tar --label=release -c d",
        "tar --label=release --format=posix -c d",
        "zip -q1 a.zip README d __MACOSX/._d; cat a.zip",
        "zip -q0 -fz b.zip d; cat b.zip",
        "zip -q0 - d | cat",
        "zip -q1 < d | cat",
        "zip -qZ bzip2 - q | gzip -1",
        "bsdtar --format zip -cf - README d | cat",
        "7z a -bso0 -mx1 -mm=Deflate64 c.zip q; cat c.zip",
        "7z a -bso0 -mx1 -mm=LZMA d.zip q; cat d.zip",
        "7z a -bso0 -mx1 -mm=XZ e.zip q; cat e.zip",
        "cat sparse",
        "zstd < sparse",
        "zip -q - sparse README",
    ] {
        bench.sh(&format!("({line}) > packed"));
        let added = bench.agent("add packed").json();
        assert_eq!(
            (&added["image"], &added["warnings"]),
            (&image.as_str().into(), &serde_json::json!([])),
            "{line}"
        );
        if line.contains("zip -q") || line.contains("sparse") {
            assert_eq!(
                String::from_utf8_lossy(&bench.pipe("packed", "add -").stdout).trim(),
                image,
                "{line}"
            );
        }
    }
}

#[test]
fn what_may_be_a_loss_is_told_every_time() {
    let bench = Bench::new();
    let image = bench.add("raw");
    bench.sh("(gzip -1 < raw; echo signed) > signed; tar -b 1 -cf open raw; truncate -s -1024 open");
    for (file, words) in
        [("signed", "7 bytes after its compressed data"), ("open", "lacks the mark that ends a tar")]
            .repeat(2)
    {
        let added = bench.agent(&format!("add {file}")).json();
        assert_eq!(added["image"], *image);
        assert!(added["warnings"][0].as_str().unwrap().contains(words), "{added}");
    }
}

#[test]
fn an_lz4_that_is_cut_between_two_blocks_is_truncated() {
    let bench = Bench::new();
    bench.sh("lz4 --no-frame-crc < raw | head -c -4 > cut");
    bench.agent("add cut").fails(Kind::Verification).saying("is truncated");
}

#[test]
fn a_declared_packing_is_taken_off_and_its_disk_is_not_probed() {
    let bench = Bench::new();
    bench.sh("qemu-img create -f qcow2 header 1M; dd if=header of=raw conv=notrunc; truncate -s 4M raw");
    let image = bench.add("raw --format raw");
    for (format, line) in [
        ("raw.bz2", "bzip2 < raw"),
        ("raw.lz4", "lz4 < raw"),
        ("raw.lzma", "lzma -0 < raw"),
        ("raw.zip", "zip -q - raw"),
        ("simg", "img2simg raw sparse; gzip < sparse"),
        ("auto", "cat sparse"),
    ] {
        bench.sh(&format!("({line}) > packed"));
        assert_eq!(bench.add(&format!("packed --format {format}")), image, "{format}");
    }
    for format in ["raw.bz2", "raw.zip", "simg"] {
        bench.agent(&format!("add header --format {format}")).fails(Kind::Usage).saying("was declared");
    }
}

/// img2simg writes neither skips nor checksums, so the chunks are put together here.
#[test]
fn an_android_image_has_its_skips_filled_and_its_checksum_checked() {
    let bench = Bench::new();
    let data = disk::noise(1, BLOCK);
    bench.write("plain", [&data[..], &[0; 3 * BLOCK], &b"fill".repeat(BLOCK / 2)].concat());
    bench.write("as-written", [&data[..], &b"fill".repeat(BLOCK / 4)].concat());
    let words = |words: &[u32]| Vec::from_iter(words.iter().flat_map(|word| word.to_le_bytes()));
    let sparse = |summed: &str| {
        // gzip ends in the CRC32 of its content, and the length.
        let sum = bench.sh(&format!("gzip < {summed} | tail -c 8")).stdout;
        let header = words(&[0xed26_ff3a, 1, 28 | 12 << 16, 4096, 6, 4, 0, 0xcac1, 1, 12 + 4096]);
        let rest = words(&[0xcac3, 3, 12, 0xcac2, 2, 16, u32::from_le_bytes(*b"fill"), 0xcac4, 0, 16]);
        bench.write("sparse", [&header[..], &data, &rest, &sum[..4]].concat());
        bench.sh("simg2img sparse expanded; cmp expanded plain");
        bench.agent("add sparse")
    };
    for summed in ["plain", "as-written"] {
        assert_eq!(sparse(summed).succeeds().text(), bench.add("plain"));
    }
    sparse("raw").fails(Kind::Verification).saying("checksum");
}
