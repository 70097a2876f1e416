"""Snapshots at URLs."""

import contextlib
import itertools
import json
import os
import random
import shutil
import signal
import subprocess
from pathlib import Path

import pytest

from harness import THAW, TIME_LIMIT, inspect, refused, thaw, wait_until
from second_reader import PAGE, damage_page
from web import free_port, tls_settings

MIB = 2**20


@pytest.fixture(scope="module")
def noise(tmp_path_factory):
    """Two snapshots of 24 MiB that does not compress, so of one size, with 8 MiB hot."""
    folder = tmp_path_factory.mktemp("noise")
    (folder / "trace").write_text("".join(f"{page} r\n" for page in range(2048)))
    for seed, name in enumerate(["a", "b"]):
        (folder / f"{name}.raw").write_bytes(random.Random(seed).randbytes(24 * MIB))
        thaw("import", folder / f"{name}.raw", "-o", folder / name)
        thaw("pack", folder / name, "-o", folder / name, "--trace", folder / "trace")
    return folder


@pytest.fixture
def raw(noise):
    return noise / "a.raw"


@pytest.fixture
def url(proxy, noise):
    shutil.copy(noise / "a", proxy.root)
    return f"{proxy.url}/a"


def exports(location, raw, **options):
    return thaw("export", location, "-o", "-", **options).stdout == raw.read_bytes()


def test_each_command_reads_a_url_by_ranges_on_a_few_connections(url, proxy, noise, raw):
    assert inspect(url.replace("http", "HTTP")) == inspect(noise / "a")
    assert proxy.body_bytes <= 2 * MIB
    proxy.connections = 0
    assert exports(url, raw)
    assert proxy.connections <= 8 < len(proxy.requests) < 40
    assert proxy.body_bytes < 26 * MIB
    assert all(b"\r\nRange: bytes=" in request for request in proxy.requests)
    thaw("pack", url, "-o", "copy")
    assert exports("copy", raw)
    # This one is not to be satisfied by the cache.
    thaw("verify", url)
    damage_page(proxy.root / "a", 4000)
    assert "is damaged" in refused("verify", url)
    assert "does not write to a URL" in refused("pack", "copy", "-o", url)
    assert b"curl" not in subprocess.run(["ldd", THAW], capture_output=True, check=True).stdout


def cached_bytes(server):
    for path in Path(f"/proc/{server.process.pid}/fd").iterdir():
        with contextlib.suppress(FileNotFoundError):
            if "thaw-cache" in os.readlink(path):
                return path.stat().st_blocks * 512
    return 0


def test_the_hot_set_comes_in_a_few_reads_and_a_second_server_fetches_no_pages(
    url, proxy, serve, client
):
    # No window is next to an earlier one, so nothing is read ahead by chance.
    windows = [*range(0, 32, 4), *range(2, 32, 4), 62]
    fetched = []
    for _ in range(2):
        proxy.requests, proxy.body_bytes = [], 0
        server = serve(f"{url}?token=hush", "--prefetch", "hot")
        guest = client().connect()
        wait_until(lambda: cached_bytes(server) >= 8 * MIB)
        assert [guest.wrong_pages(64 * window, 64) for window in windows] == [0] * len(windows)
        guest.leave()
        server.stats_after(1)  # or else SIGTERM would have it load all of that client
        server.stop()
        assert "hush" not in server.log()
        fetched.append((len(proxy.requests), proxy.body_bytes))
    assert fetched[0][0] <= 12 and fetched[0][1] < 13 * MIB
    assert fetched[1] == (1, 256), proxy.requests


def test_a_damaged_cache_entry_is_fetched_again(url, proxy, raw, cache_folder):
    assert exports(url, raw)
    with (cache_folder / "fetched").open("r+b") as cache:
        fd, end, spoiled = cache.fileno(), 0, 0
        while spoiled < 20:
            start = os.lseek(fd, end, os.SEEK_DATA)
            end = os.lseek(fd, start, os.SEEK_HOLE)
            used = len(os.pread(fd, end - start, start).rstrip(b"\0"))
            if used > PAGE:
                os.pwrite(fd, b"rot", start + used - 3)
                spoiled += 1
    for least, most in (4 * MIB, 8 * MIB), (256, 256):
        proxy.body_bytes = 0
        assert exports(url, raw)
        assert least <= proxy.body_bytes <= most
    assert b": 0 bytes of" in thaw("cache", "--fetched", "--clear").stdout


def test_the_cache_keeps_its_limit_for_many_processes_of_which_some_are_killed(
    url, proxy, raw, cache_folder, monkeypatch
):
    assert exports(url, raw)
    monkeypatch.setenv("THAW_CACHE_LIMIT", "9m")
    jobs = [subprocess.Popen([THAW, "export", url, "-o", f"out{n}"]) for n in range(8)]
    for job in jobs[::2]:
        sent = proxy.body_bytes
        wait_until(lambda: proxy.body_bytes > sent + MIB or job.poll() is not None)
        job.kill()
    for n, job in enumerate(jobs):
        assert job.wait(TIME_LIMIT) == 0 or n % 2 == 0
        assert job.returncode or Path(f"out{n}").read_bytes() == raw.read_bytes()
    assert exports(url, raw)
    assert [path.stat().st_size <= 9 * MIB for path in cache_folder.iterdir()] == [True]
    monkeypatch.setenv("THAW_CACHE_LIMIT", "lots")
    assert "THAW_CACHE_LIMIT" in refused("inspect", url)


@pytest.mark.parametrize(
    "fault", ["reset", "short", "flip", "hang", "503 Busy", "429 Slow\r\nRetry-After: 1"]
)
def test_trouble_on_the_way_costs_no_page(url, proxy, raw, fault):
    turns = itertools.count()
    unlucky = {"hang": [4], "flip": range(3, 9)}.get(fault, [0, 1, 2, 5, 6, 9])
    # A page that is damaged twice in a row is taken for one that is damaged at the source.
    proxy.fault = (
        lambda request: fault
        if next(turns) in unlucky and (fault != "flip" or is_whole_chunks(request))
        else None
    )
    assert exports(url, raw)
    assert next(turns) > max(unlucky)


def is_whole_chunks(request):
    first = request.partition(b"bytes=")[2].partition(b"-")[0]
    return first and int(first) % 2**18 == 0


def test_a_guest_waits_out_an_outage_and_is_stopped_only_past_the_limit(
    url, proxy, serve, client, monkeypatch
):
    monkeypatch.setenv("THAW_RETRY_LIMIT", "3")
    server, guest = serve(url, "--prefetch", "none"), client().connect()
    failures = iter(["reset", "500 Oops", "short", "502 Bad"])
    proxy.fault = lambda request: next(failures, None)
    assert guest.wrong_pages(3000, 1) == 0
    proxy.fault = lambda request: "503 Down"
    guest.order("check", 5000, 1, 5000)
    assert guest.ending() == -signal.SIGKILL
    wait_until(lambda: "could not be read for 3 seconds" in server.log())
    assert "damaged" not in server.log()


@pytest.mark.parametrize(
    "how", ["another", "another with the same ETag", "the same again", "deleted"]
)
def test_an_object_that_is_replaced_is_never_mixed_in(url, proxy, noise, serve, client, how):
    path = proxy.root / "a"
    before = path.stat()
    server, guest = serve(url, "--prefetch", "none"), client().connect()
    assert guest.wrong_pages(3000, 1) == 0
    shutil.copy(noise / ("a" if how == "the same again" else "b"), path)
    if "ETag" in how:
        os.truncate(path, before.st_size)
    os.utime(path, (0, before.st_mtime + (0 if "ETag" in how else 5)))
    if how == "deleted":
        path.unlink()
    if how == "the same again":
        assert guest.wrong_pages() == 0
        return
    guest.order("check", 5000, 1, 5000)
    assert guest.ending() == -signal.SIGKILL
    wait_until(lambda: ("there is no" if how == "deleted" else "was replaced") in server.log())


@pytest.mark.parametrize("answer", ["200 OK", "400 Bad", "416 Range", "501 No", "another range"])
def test_a_server_that_takes_no_suffix_range_is_asked_for_one_just_once(url, proxy, raw, answer):
    proxy.fault = lambda request: answer if b"bytes=-" in request else None
    for _ in range(2):
        proxy.requests, proxy.body_bytes = [], 0
        assert exports(url, raw)
        assert sum(b"bytes=-" in request for request in proxy.requests) == 1
    assert len(proxy.requests) == 3


def test_a_server_that_answers_a_suffix_range_with_the_whole_object_works(nginx, noise, raw):
    inner = nginx()
    shutil.copy(noise / "a", inner.root)
    outer = nginx(
        'location / { set $range $http_range; if ($range ~ "=-") { set $range ""; }'
        f"proxy_set_header Range $range; proxy_buffering off; proxy_pass {inner.url}; }}"
    )
    assert exports(f"{outer.url}/a", raw)
    assert " 200 " in outer.log.read_text()


def test_each_refusal_has_its_own_message_and_none_shows_a_secret(nginx, noise):
    server = nginx("location /whole { max_ranges 0; } location /denied { return 403; }")
    shutil.copy(noise / "a", server.root / "whole")
    (server.root / "text").write_text("hello")
    (server.root / "empty").touch()
    base = server.url.replace("//", "//user:hush@")
    for location, words in [
        (f"{base}/whole", "ignores range requests"),
        (f"{base}/denied", "is denied (HTTP 403)"),
        (f"{base}/absent", "there is no"),
        (f"{base}/text", "not a thaw snapshot"),
        (f"{base}/empty", "is empty"),
        (server.url.replace("//", "//user:hush/hush@") + "/a", "check the URL"),
        (f"http://user:hush@127.0.0.1:{free_port()}/a", "cannot reach"),
    ]:
        complaint = refused("inspect", f"{location}?Signature=hush")
        assert (
            words in complaint and "hush" not in complaint and location.split("@")[1] in complaint
        )
    assert "s3://BUCKET/KEY" in refused("inspect", "s3://bucket")
    complaint = refused("inspect", "s3://id:hush/hush@bucket/key")
    assert "takes no credentials" in complaint and "hush" not in complaint


def test_certificates_are_verified_and_a_redirect_takes_no_password_along(
    nginx, noise, raw, tmp_path, monkeypatch
):
    port = free_port()
    plain = nginx(f"location /up {{ return 302 https://127.0.0.1:{port}/a; }}")
    secure = nginx(tls_settings(tmp_path, port) + f"location /down {{ return 302 {plain.url}/a; }}")
    shutil.copy(noise / "a", secure.root)
    assert "cannot trust" in refused("inspect", f"https://127.0.0.1:{port}/a")
    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "certificate.pem"))
    assert "cannot trust" in refused("inspect", f"https://localhost:{port}/a")
    assert "from https to plain http" in refused("inspect", f"https://127.0.0.1:{port}/down")
    assert exports(plain.url.replace("//", "//user:hush@") + "/up", raw)
    assert "Basic" in plain.log.read_text() and "Basic" not in secure.log.read_text()
    assert plain.log.read_text().count("/up") <= 2


def test_a_redirect_is_followed_again_once_its_target_has_expired_or_wants_the_password(
    nginx, noise, raw, serve, client
):
    server = nginx(
        "location /signed { if (-f $document_root/expired) { return 400; } try_files /a =404; }"
        "location /next { if (-f $document_root/expired) { return 302 /a; } return 302 /signed; }"
        "location /private { return 302 /guarded; }"
        'location /guarded { if ($http_authorization = "") { return 401; } try_files /a =404; }'
    )
    shutil.copy(noise / "a", server.root)
    serve(f"{server.url}/next", "--prefetch", "none")
    guest = client().connect()
    assert guest.wrong_pages(3000, 1) == 0
    (server.root / "expired").touch()
    assert guest.wrong_pages(5000, 1) == 0
    assert exports(server.url.replace("//", "//user:hush@") + "/private", raw)
    assert 0 < server.log.read_text().count(" 401 ") <= 8


def test_raw_images_that_differ_only_in_their_query_and_middle_are_kept_apart(nginx):
    server = nginx("location = /raw { try_files /$arg_id =404; }")
    for name in "a", "b":
        image = server.root / name
        image.write_bytes(name.encode() * MIB + bytes(MIB))
        os.utime(image, (0, 1000))
        thaw("import", f"{server.url}/raw?id={name}", "-o", name)
        assert exports(name, image)


def make_diff(parent, path, raw):
    """Returns the RAM that it stands for."""
    with open("sparse", "wb") as sparse:
        sparse.truncate(raw.stat().st_size)
        sparse.write(b"x" * PAGE)
    thaw("import", "sparse", "--parent", parent, "-o", path)
    Path("expected").write_bytes(b"x" * PAGE + raw.read_bytes()[PAGE:])
    return Path("expected")


def test_the_parent_of_a_diff_may_be_at_a_url(proxy, noise, raw):
    (proxy.root / "diffs").mkdir()
    parent = shutil.copy(noise / "a", proxy.root / "a base? 100%")
    expected = make_diff(parent, proxy.root / "diffs/one", raw)
    assert exports(f"{proxy.url}/diffs/one?token=hush", expected)
    assert b"GET /a%20base%3F%20100%25?token=hush " in proxy.requests[-1]

    make_diff(f"{proxy.url}/a base%3F 100%25?token=hush", "local", raw)
    assert exports("local", expected) and "hush" not in json.dumps(inspect("local"))
    shutil.copy(noise / "b", parent)
    assert "a diff of another snapshot" in refused("inspect", "local")
    os.unlink(parent)
    complaint = refused("inspect", f"{proxy.url}/diffs/one?token=hush")
    assert "is missing" in complaint and "hush" not in complaint


def test_s3_takes_our_signatures_and_presigned_urls(s3, noise, raw, monkeypatch):
    key = "fleet/a b+c=\u00e9?.thaw"
    Path("fleet").mkdir()
    expected = make_diff(shutil.copy(noise / "a", key), "fleet/diff", raw)
    s3.create_bucket(Bucket="snapshots")
    for name in key, "fleet/diff":
        s3.put_object(Bucket="snapshots", Key=name, Body=Path(name).read_bytes())
    assert exports("s3://snapshots/fleet/diff", expected)
    s3.put_object(Bucket="snapshots", Key=".hidden/..a", Body=Path(key).read_bytes())
    assert inspect("s3://snapshots/.hidden/..a")["data_pages"]
    # Newer libcurl does not sign this key. Neither may take it for the other, or try for long.
    complaint = refused("inspect", "s3://snapshots/fleet/../fleet/diff")
    assert "NoSuchKey" in complaint or "use a key with no . or .." in complaint
    assert "NoSuchKey" in refused("inspect", "s3://snapshots/absent")
    monkeypatch.setenv("AWS_SESSION_TOKEN", "hush")
    assert b"ok" in thaw("verify", f"s3://snapshots/{key}").stdout

    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "hush")
    complaint = refused("inspect", f"s3://snapshots/{key}")
    assert "SignatureDoesNotMatch" in complaint and "hush" not in complaint
    presigned = s3.generate_presigned_url("get_object", {"Bucket": "snapshots", "Key": key})
    assert exports(presigned, raw)
    assert "denied" in refused("inspect", presigned[:-4] + "0000")


def test_s3_credentials_do_not_follow_a_redirect(nginx, monkeypatch):
    other = nginx()
    endpoint = nginx(f"location / {{ return 307 {other.url}/; }}")
    for name, value in (
        ("ENDPOINT_URL", endpoint.url),
        ("ACCESS_KEY_ID", "a"),
        ("SECRET_ACCESS_KEY", "b"),
    ):
        monkeypatch.setenv(f"AWS_{name}", value)
    assert "HTTP 307" in refused("inspect", "s3://bucket/key")
    assert "AWS4-HMAC-SHA256" in wait_until(endpoint.log.read_text) and other.log.read_text() == ""


@pytest.fixture
def expiring(nginx, noise, monkeypatch):
    """Has s3://b/a. It answers as S3 does to any token for which a file is in its root."""
    server = nginx(
        "location /b/ { if (-f $document_root/$http_x_amz_security_token) {"
        "return 400 '<Error><Code>ExpiredToken</Code><Token-0>hush</Token-0></Error>'; }"
        "try_files /a =404; }"
    )
    shutil.copy(noise / "a", server.root)
    monkeypatch.setenv("AWS_ENDPOINT_URL", server.url)
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", os.path.abspath("credentials"))
    return server


def write_credentials(name):
    keys = f"aws_access_key_id = {name}\naws_secret_access_key = hush\naws_session_token = {name}\n"
    Path("credentials").write_text(f"[default]\n{keys}")


@pytest.mark.parametrize("first", ["file", "environment"])
def test_a_guest_outlives_its_token(expiring, serve, client, monkeypatch, first):
    write_credentials("first" if first == "file" else "unused")
    if first == "environment":
        for name in "ACCESS_KEY_ID", "SECRET_ACCESS_KEY", "SESSION_TOKEN":
            monkeypatch.setenv(f"AWS_{name}", "first")
    monkeypatch.setenv("THAW_RETRY_LIMIT", "10")
    server, guest = serve("s3://b/a", "--prefetch", "none"), client().connect()
    assert guest.wrong_pages(3000, 1) == 0
    assert "=first/" in expiring.log.read_text() and "unused" not in expiring.log.read_text()

    Path("credentials").write_text("[default]\naws_access_key_id = half")
    (expiring.root / "first").touch()
    guest.order("check", 4000, 1, 4000)
    wait_until(lambda: expiring.log.read_text().count(" 400 ") >= 2)
    write_credentials("second")
    assert guest.answer() == 0
    wait_until(lambda: "=second/" in expiring.log.read_text())

    if first == "file":
        (expiring.root / "second").touch()
        guest.order("check", 5000, 1, 5000)
        assert guest.ending() == -signal.SIGKILL
        wait_until(lambda: "have expired" in server.log())


def test_a_token_that_has_expired_gets_advice_and_no_retries(expiring):
    write_credentials("old")
    (expiring.root / "old").touch()
    complaint = refused("inspect", "s3://b/a")
    assert "ExpiredToken" in complaint and "AWS_SESSION_TOKEN" in complaint
    assert "hush" not in complaint and len(expiring.log.read_text().splitlines()) <= 2


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_profile_is_found_in_a_file_from_windows(expiring, monkeypatch, encoding):
    text = "[ ours ] ; mine\n# a\nAWS_Access_Key_ID='ours' # b\n\taws_secret_access_key: a=b\n"
    text += "[default]\naws_access_key_id = other\naws_secret_access_key = hush"
    Path("credentials").write_text(text, encoding=encoding, newline="\r\n")
    monkeypatch.setenv("AWS_PROFILE", "ours")
    inspect("s3://b/a")
    assert "Credential=ours/" in wait_until(expiring.log.read_text)
    monkeypatch.setenv("AWS_PROFILE", "absent")
    assert "lacks keys for the profile 'absent'" in refused("inspect", "s3://b/a")
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", "/dev/zero")
    assert "is over 1 MiB" in refused("inspect", "s3://b/a")
