//! What libnbd and qemu make of the server.

use serde_json::{Value, json};

use crate::server::{MIB, ODD_SIZE, SIZE, STRANGE_NAME, Server, run};

async fn parsed(command: &[&str]) -> Value {
    serde_json::from_slice(&run(command).await).unwrap()
}

#[tokio::test]
async fn libnbd_copies_disks_of_any_size_and_name() {
    for tcp in [false, true] {
        let server = Server::start(tcp, None).await;
        let copy = server.directory.path().join("copy");
        for (name, size) in [(STRANGE_NAME, SIZE as usize), ("odd", ODD_SIZE), ("empty", 0)] {
            run(&["nbdcopy", server.url(name), copy.to_str().unwrap()]).await;
            assert!(std::fs::read(&copy).unwrap() == server.content[..size], "{name}");
        }
        server.until(|state| state.open == 0).await;
    }
}

#[tokio::test]
async fn libnbd_lists_and_describes_the_exports() {
    let server = Server::unix().await;
    let list = parsed(&["nbdinfo", "--json", "--list", server.url("disk")]).await;
    assert_eq!((&list["protocol"], &list["structured"]), (&json!("newstyle-fixed"), &json!(true)));
    assert_eq!(list["exports"][4]["export-name"], STRANGE_NAME);
    let info = parsed(&["nbdinfo", "--json", server.url("disk")]).await;
    let expected = json!({
        "export-name": "disk", "description": "a disk in memory", "export-size": SIZE, "contexts": ["base:allocation"],
        "is_read_only": true, "can_multi_conn": true, "can_df": true, "can_trim": false,
        "block_size_minimum": 1, "block_size_preferred": 4096, "block_size_maximum": 32 * MIB,
    });
    for (key, value) in expected.as_object().unwrap() {
        assert_eq!(&info["exports"][0][key], value, "{key}");
    }
}

#[tokio::test]
async fn libnbd_maps_a_disk_longer_than_a_request() {
    let server = Server::unix().await;
    let map = parsed(&["nbdinfo", "--json", "--map", server.url("huge")]).await;
    let found: Vec<_> =
        map.as_array().unwrap().iter().map(|part| json!([part["length"], part["type"]])).collect();
    assert_eq!(json!(found), json!([[MIB, 0], [MIB, 3], [(1 << 40) - u64::from(2 * MIB), 0]]));
}

#[tokio::test]
async fn qemu_finds_the_same_bytes_and_holes() {
    for tcp in [false, true] {
        let server = Server::start(tcp, None).await;
        let url = server.url(STRANGE_NAME);
        run(&["qemu-img", "compare", "-f", "raw", "-F", "raw", url, &server.original()]).await;
        let map = parsed(&["qemu-img", "map", "-f", "raw", "--output=json", url]).await;
        let found: Vec<_> =
            map.as_array().unwrap().iter().map(|part| json!([part["length"], part["zero"]])).collect();
        assert_eq!(json!(found), json!([[MIB, false], [MIB, true], [MIB, false]]));
    }
}
