//! What is no disk is refused by name, and what only resembles such a thing is not.

use std::fs;

use blockferry_integration::disk;
use blockferry_model::failure::Kind;

use super::Bench;

const PAGE: &str =
    "<!DOCTYPE html>\n<html><head><title>404 Not Found</title></head><body>Gone</body></html>\n";

#[test]
fn text_in_place_of_a_disk_is_named_however_it_arrives() {
    let bench = Bench::new();
    let utf16 = |mark: &str, order: fn(u16) -> [u8; 2]| {
        Vec::from_iter(format!("{mark}{PAGE}").encode_utf16().flat_map(order))
    };
    let hash = "ab".repeat(32);
    let texts: [(Vec<u8>, &str); 21] = [
        (PAGE.into(), "HTML web page (`404 Not Found`)"),
        (format!("\u{feff}\r\n\r\n  <!-- edge -->{PAGE}").into(), "web page"),
        (format!("{PAGE:4096}").into(), "web page"),
        (PAGE.repeat(20_000).into(), "web page"),
        (b"<HTML><BODY>Acc\xe8s refus\xe9</BODY></HTML>".into(), "web page"),
        (utf16("\u{feff}", u16::to_le_bytes), "web page"),
        (utf16("", u16::to_be_bytes), "web page"),
        (
            "<?xml version=\"1.0\"?>\n<Error><Code>AccessDenied</Code></Error>".into(),
            "XML document (`<Error><Code>AccessDenied",
        ),
        (r#"{"message": "Bad credentials"}"#.into(), "JSON document"),
        ("[]".into(), "JSON document"),
        (
            format!("version https://git-lfs.github.com/spec/v1\noid sha256:{hash}\nsize 9\n").into(),
            "git lfs pull",
        ),
        (r#"<Envelope xmlns="http://schemas.dmtf.org/ovf/envelope/1"/>"#.into(), "OVF descriptor"),
        (format!("{hash} *web.img\n").into(), "checksum list"),
        (format!("SHA256(web.vmdk)= {hash}\r\n").into(), "checksum list"),
        (
            format!("-----BEGIN PGP SIGNED MESSAGE-----\n\nSHA256 (web.img) = {hash}\n").into(),
            "checksum list",
        ),
        ("404: Not Found".into(), "plain text (`404: Not Found`)"),
        ("no healthy upstream".into(), "plain text"),
        ("Traceback:\n  line 1\n".repeat(99).into(), "plain text"),
        ("403".into(), "plain text"),
        ("\n".into(), "plain text"),
        ([b"HTTP/2 200 \r\n\r\n", &bench.bytes[..]].concat(), "HTTP response"),
    ];
    for (text, words) in &texts {
        bench.write("bad", text);
        bench.agent("add bad").fails(Kind::Usage).saying(words);
    }
    bench.write("bad", PAGE);
    bench.sh("gzip -k bad");
    for (file, line) in
        [("bad", "push - --tag web"), ("bad.gz", "push - --tag web"), ("bad", "add - --format qcow2")]
    {
        let output = bench.pipe(file, line);
        assert_eq!(output.status.code(), Some(2));
        assert!(String::from_utf8_lossy(&output.stderr).contains("standard input is an HTML web page"));
    }
    bench.agent("status web").fails(Kind::NotFound);
    bench.assert_nothing_was_kept();
    assert_eq!(bench.agent("add bad --format raw").json()["found"]["size"], PAGE.len());
}

#[test]
fn an_archive_or_container_that_is_not_read_is_named() {
    let bench = Bench::new();
    bench.lab.disk("full", &disk::noise(4, 200 << 10));
    for (line, words) in [
        ("lzip -0 < full > bad", "lzip"),
        ("lzop < full > bad", "lzop"),
        ("bsdtar -cZf bad full", "compress (.Z)"),
        ("echo full | cpio -o > bad", "cpio"),
        ("echo full | cpio -o -H odc > bad", "cpio"),
        ("echo full | cpio -o -H newc | gzip > bad", "cpio"),
        ("bsdtar --format 7zip -cf bad full", "7z"),
        ("bsdtar --format xar -cf bad full", "xar"),
        ("bsdtar --format ar -cf bad full", "ar archive"),
        ("qemu-img convert -O parallels full bad", "Parallels"),
        ("zip -qs 64k split.zip full; cp split.z01 bad", "split zip"),
        ("cp split.zip bad", "split zip"),
        ("tar -cM -L 150 -f first -f bad full", "split tar"),
        // No tool here writes these, so they have only their magic.
        (r"(printf 'VMA\0\0\0\0\1'; cat full) > bad", "VMA"),
        (r"(printf 'EVF\t\r\n\377\0'; cat full) > bad", "E01"),
        (r"(printf 'shdw\0\0\0\1'; cat full) > bad", "ASIF"),
        (r"(printf '\276\272\376\312\0\0\0\0'; cat full) > bad", "seSparse"),
        (r"(cat full; printf 'koly\0\0\0\4\0\0\2\0'; head -c 500 /dev/zero) > bad", "DMG"),
    ] {
        bench.sh(&format!("rm -f bad; {line}"));
        bench.agent("add bad").fails(Kind::Usage).saying(words);
    }
    bench.assert_nothing_was_kept();
}

#[test]
fn a_disk_that_only_begins_like_something_else_stays_a_disk() {
    let bench = Bench::new();
    bench.make_real_disks();
    let lzma = b"\x5d\0\0\x80\0\xff\xff\xff\xff\xff\xff\xff\xff\0";
    let whole: [&[u8]; 8] = [
        b"\x1f\x8b\x08\0",
        b"BZh91AY&SY",
        b"PK\x03\x04",
        b"QED\0",
        b"LZIP\x01",
        b"\x04\x22\x4d\x18",
        lzma,
        b"<html>",
    ];
    let partial: [&[u8]; 9] = [
        b"\x1f\x8b\x07",
        b"\x1f\x9d\x90",
        b"BZh9",
        b"PK",
        b"\xc7\x71",
        b"070701",
        b"\x5d\0\0\x80\0",
        b"{\"a\": 1}",
        b"<html>",
    ];
    let (noise, pattern) = (disk::noise(7, 1 << 16), b"y\n".repeat(2048));
    let cases = [
        (bench.read("disk.img"), &whole[..]),
        (bench.read("live.iso"), &whole),
        (noise, &partial),
        (pattern, &[b""]),
    ];
    let mut sizes = Vec::new();
    fs::create_dir(bench.path("store")).unwrap();
    for (bytes, starts) in &cases {
        for start in *starts {
            bench.lab.disk(&format!("store/{:02}", sizes.len()), &[start, &bytes[start.len()..]].concat());
            sizes.push(bytes.len() as u64);
        }
    }
    let added = bench.agent("add store").json();
    let rows = added["images"].as_array().unwrap();
    assert_eq!(Vec::from_iter(rows.iter().map(|row| row["found"]["size"].as_u64().unwrap())), sizes);
    assert_eq!(String::from_utf8_lossy(&bench.pipe("store/00", "add -").stdout).trim(), rows[0]["image"]);
}

#[test]
fn a_directory_gives_its_disks_and_tells_of_its_text() {
    let bench = Bench::new();
    bench.make_real_disks();
    bench.sh("mkdir store; cp disk.img store; sha256sum disk.img > store/SHA256SUMS");
    let added = bench.agent("add store").json();
    assert_eq!(added["path"], "store/disk.img");
    assert!(added["warnings"][0].as_str().unwrap().contains("SHA256SUMS, which is a checksum list"));
}

/// The first release took these for raw disks, which is what a declaration that is then forgotten leaves too.
#[test]
fn what_was_taken_for_a_raw_disk_gets_todays_answer() {
    let bench = Bench::new();
    let image = bench.add("raw");
    bench.write("page", PAGE);
    bench.sh("gzip -k page; lzma -0k raw; qemu-img convert -O vpc -o force_size=on,subformat=fixed raw vhd; truncate -s -1 vhd");
    for copy in ["", " --copy"] {
        bench.add(&format!("page page.gz raw.lzma vhd --format raw{copy}"));
        let origins = bench.dev.library().join("origins.json");
        fs::write(&origins, fs::read_to_string(&origins).unwrap().replace("\"raw\"", "\"auto\"")).unwrap();
        for name in ["page", "page.gz"] {
            bench.agent(&format!("add {name}{copy}")).fails(Kind::Usage).saying("web page");
        }
        for name in ["raw.lzma", "vhd"] {
            assert_eq!(bench.add(&format!("{name}{copy}")), image, "{name}{copy}");
        }
    }
}
