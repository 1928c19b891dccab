//! `blkring serve`, and `server:` as the pool of other commands.

use crate::shell::Shell;

/// Starts a server with the arguments that follow, and waits until it is ready.
pub(crate) const START: &str = r#"
export BLKRING_SOCKET=$PWD/run/s
start() {
    mkfifo ready
    blkring serve "$@" >ready &
    server=$!
    trap 'kill $server 2>/dev/null || true' EXIT
    read -r uri <ready
}
"#;

#[test]
fn pool_commands_accept_a_server_uri() {
    let output = Shell::new().ok(&format!(
        r#"{START}
        blkring pool format pool --size 64M >/dev/null
        start --pool pool
        [ "$uri" = "server:$BLKRING_SOCKET" ]
        blkring volume create server: v 1M
        echo hello | blkring write 'volume:v?pool=server:' --offset 0
        blkring snapshot create "$uri" v s
        blkring volume clone "$uri" v@s w
        blkring volume resize "$uri" w 2M
        blkring snapshot rollback "$uri" v s
        blkring snapshot list "$uri" v --json | grep -q '"s"'
        blkring snapshot remove "$uri" v s
        blkring volume remove "$uri" v
        blkring volume list "$uri" --json | grep -q '"w"'
        blkring pool info "$uri" --json | grep -q '"volumes"'
        blkring pool check "$uri" 2>&1 | grep -q 'stop the server'
        stat -c %a run run/s
        kill $server; wait $server
        blkring read 'volume:w?pool=pool' --offset 0 --length 6"#
    ));
    assert_eq!(output, "700\n600\nhello\n");
}

#[test]
fn a_device_is_served_over_tcp_and_vhost_user() {
    let output = Shell::new().ok(&format!(
        r#"{START}
        start 'mem:?size=1M' --listen 127.0.0.1:0 --vhost-user . --shared
        echo hello | blkring write "nbd:${{uri#server:}}" --offset 0
        blkring read vhost-user:disk.sock --offset 0 --length 6
        [ ! -e run ]"#
    ));
    assert_eq!(output, "hello\n");
}

#[test]
fn a_served_volume_is_not_copied_onto_itself() {
    let output = Shell::new().ok(&format!(
        r#"{START}
        blkring pool format pool --size 16M >/dev/null
        blkring volume create pool v 1M; blkring volume create pool w 1M
        export BLKRING_SOCKET=s
        start --pool pool --listen 127.0.0.1:0
        refused() {{ blkring copy "$1" "$2" --offset 512 2>&1 | grep -c 'onto itself' || true; }}
        refused "volume:v?pool=$uri" "volume:v?pool=$uri/"
        refused "volume:v?pool=$uri" "nbd:${{uri#server:}}/v"
        refused "nbd:${{uri#server:}}/v%3Fread-only" "nbd:${{uri#server:}}/v"
        blkring copy "volume:v?pool=$uri" "volume:w?pool=$uri"
        kill $server; wait $server; rm ready
        start --pool pool
        refused 'volume:v?pool=server:' 'volume:v?pool=server:s'"#
    ));
    assert_eq!(output, "1\n1\n1\n1\n");
}

#[test]
fn invalid_invocations_report_their_cause() {
    let shell = Shell::new();
    shell.exits_with(2, "blkring serve --socket s", "--pool");
    shell.fails("blkring serve 'mem:?size=1M' --socket s --tls-certificates .", "ca-cert.pem");
    shell.fails("blkring serve 'mem:?size=8M&zone-size=1M' --socket s", "zoned");
    shell.fails("blkring volume list server:s", "cannot connect");
    let idle = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let line = format!("blkring volume list server://{}/db", idle.local_addr().unwrap());
    shell.fails(&line, "a path cannot follow HOST:PORT");
}

#[test]
#[ignore = "needs a network namespace; run tests/run"]
fn a_non_loopback_address_needs_tls_or_the_insecure_flag() {
    let (shell, arguments) = (Shell::new(), "'mem:?size=1M' --listen 0.0.0.0");
    shell.fails(&format!("unshare -rn timeout 60 blkring serve {arguments}"), "--insecure");
    shell.put("script", format!("{START} start {arguments} --insecure; echo $uri").as_bytes());
    assert_eq!(shell.ok("unshare -rn sh -e script"), "server://0.0.0.0:21321\n");
}
