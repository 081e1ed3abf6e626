//! Which server is reached, as whom, and what is refused.

use std::net::TcpListener;

use blockferry_integration::{Port, Postgres};

use super::{
    ANY_WAY, Bench,
    Both::{Connect, Differ, Fail},
    PLAIN,
};

#[test]
fn a_url_and_the_variables_mean_what_they_do_to_psql() {
    let mut bench = Bench::new();
    bench.serve("", ANY_WAY);
    bench.hold(&[
        ("{url}", Connect("127.0.0.1 LOG:  connection authorized: user=ferry database=postgres (plain)")),
        ("postgresql://?host=127.0.0.1&port={port}&%75ser=fe%72ry&password={password}&dbname=postgres", PLAIN),
        ("PGHOST=127.0.0.1 PGPORT={port} PGUSER=ferry PGPASSWORD={password} PGDATABASE=postgres postgres://", PLAIN),
        ("PGUSER=other PGDATABASE=other {url}", PLAIN),
        ("PGPASSWORD={password} {url}?password=", Fail("PGPASSWORD")),
        ("postgres://{account}@127.0.0.1:{port}", Fail("database \"ferry\" does not exist")),
        ("{url}?host=db.invalid&hostaddr=127.0.0.1", PLAIN),
        ("{url}?hostaddr=127.0.0.1,127.0.0.1", Fail("hostaddr")),
        ("{url}?port={port},{port}", Fail("port")),
        ("{url}?application_name=mine", Connect("application_name=mine")),
        ("PGAPPNAME=mine {url}?fallback_application_name=other", Connect("application_name=mine")),
        ("{url}?options=-c%20geqo%3Doff", PLAIN),
        ("{url}?options=-c%20geqo%3Dperhaps", Fail("PGOPTIONS")),
        ("{url}?client_encoding=UTF8", PLAIN),
        ("{url}?client_encoding=auto", PLAIN),
        ("PGCLIENTENCODING=latin1 {url}", PLAIN),
        ("{url}?client_encoding=runes", Fail("client_encoding")),
        ("{url}?keepalives=1&keepalives_idle=30&keepalives_interval=10&keepalives_count=5", PLAIN),
        ("{url}?keepalives=0&tcp_user_timeout=2500&connect_timeout=0", PLAIN),
        ("{url}?keepalives_count=many", Fail("keepalives_count")),
        ("{url}?connect_timeout=5s", Fail("connect_timeout")),
        ("{url}?gssencmode=disable", PLAIN),
        ("{url}?gssencmode=prefer&krbsrvname=postgres&sslcompression=0&replication=off&sslpassword=x", PLAIN),
        ("{url}?gssencmode=require", Fail("gssencmode")),
        ("PGGSSENCMODE=require {url}", Fail("PGGSSENCMODE")),
        ("{url}?sslmode=allow", PLAIN),
        ("{url}?sslmode=require", Fail("does not support TLS")),
        ("{url}?ssl=true", Fail("does not support TLS")),
        ("{url}?requiressl=1", Fail("does not support TLS")),
        ("PGREQUIRESSL=1 {url}", Fail("does not support TLS")),
        ("PGSSLMODE=require {url}?sslmode=", Fail("does not support TLS")),
        ("PGSSLMODE=require {url}?sslmode=disable", PLAIN),
        ("{url}?sslmode=sure", Fail("sslmode")),
        ("{url}?channel_binding=require", Fail("channel_binding")),
        ("postgres://{account}@{socket}:{port}/postgres", Connect("[local]")),
        ("{url}?host={socket}&sslmode=require", Connect("[local]")),
        ("PGSSLMODE=verify-full {url}?host={socket}", Connect("[local]")),
        ("{url}?requirepeer=someone", PLAIN),
        ("{url}?host={socket}&requirepeer=someone", Fail("requirepeer")),
        ("{url}?replication=database", Differ("replication")),
        ("{url}?target_session_attrs=prefer-standby", Differ("target_session_attrs")),
        ("{url}?colour=blue", Fail("colour")),
        ("{url}?application_name=a%00b", Fail("%00")),
    ]);
    bench.write_private(".pg_service.conf", "[ferry]\n");
    bench.hold(&[("{url}?service=ferry", Differ("service")), ("PGSERVICE=ferry {url}", Differ("PGSERVICE"))]);

    let name = format!("@{}", bench.database.directory().display());
    bench.serve(&format!("unix_socket_directories = '{name}'"), ANY_WAY);
    bench.hold(&[("{url}?host=%40{socket}", Connect("[local]"))]);
}

#[test]
fn of_several_servers_the_one_is_chosen_that_psql_chooses() {
    let (mut bench, mut standby) = (Bench::new(), Postgres::start());
    bench.serve("", ANY_WAY);
    standby.sql("ALTER ROLE ferry PASSWORD 'other'");
    standby.file("data/standby.signal", "");
    standby.restart();
    let (closed, mute) = (Port::reserve(), TcpListener::bind("127.0.0.1:0").unwrap());
    let (closed, mute, standby) = (closed.address(), mute.local_addr().unwrap(), standby.address());
    let passwords = format!("127.0.0.1:{}:*:ferry:other\n*:*:*:*:{{password}}\n", standby.port());
    bench.write_private(".pgpass", &passwords);

    let after = |first| format!("postgres://ferry@{first},127.0.0.1:{{port}}/postgres");
    let alone = format!("postgres://ferry@{standby}/postgres");
    let read_only = "{url}?options=-c%20default_transaction_read_only%3Don";
    bench.hold(&[
        (after(closed), PLAIN),
        (after(mute) + "?connect_timeout=2", PLAIN),
        (after(standby) + "?target_session_attrs=primary", PLAIN),
        (after(standby) + "?target_session_attrs=read-write", PLAIN),
        (format!("PGTARGETSESSIONATTRS=primary {}", after(standby)), PLAIN),
        (format!("PGPASSWORD={{password}} {}", after(standby)), Fail("password authentication failed")),
        (format!("{alone}?target_session_attrs=primary"), Fail("is a standby")),
        (format!("{alone}?target_session_attrs=standby"), Differ("target_session_attrs")),
        (alone, Differ("does not allow writes")),
        (format!("{read_only}&target_session_attrs=read-write"), Fail("does not allow writes")),
        ("{url}?target_session_attrs=read-only".into(), Fail("not read-only")),
        ("{url}?target_session_attrs=any".into(), PLAIN),
    ]);
}
