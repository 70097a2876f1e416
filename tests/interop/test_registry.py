"""`thaw push`, and snapshots in registries."""

import contextlib
import json
import os
import random
import re
import shutil
import struct
import subprocess
from pathlib import Path

import pytest

from harness import FIXTURES, inspect, refused, thaw
from registries import LOGIN, PASSWORD, REFRESH_TOKEN, USER, Gate
from second_reader import PAGE, damage_page, forge_page
from web import free_port, tls_settings

MIB = 2**20


@pytest.fixture(scope="module")
def chain(tmp_path_factory):
    """12 MiB that does not compress, and a diff with one page."""
    folder = tmp_path_factory.mktemp("chain")
    data = random.Random(0).randbytes(12 * MIB)
    (folder / "base.raw").write_bytes(data)
    (folder / "diff.raw").write_bytes(b"!" * PAGE + data[PAGE:])
    (folder / "sparse").write_bytes(b"!" * PAGE)
    os.truncate(folder / "sparse", len(data))
    thaw("import", folder / "base.raw", "-o", folder / "base")
    thaw("import", folder / "sparse", "-o", folder / "diff", "--parent", folder / "base")
    return folder


@pytest.fixture
def raw(chain):
    return chain / "diff.raw"


@pytest.fixture
def gate(registry):
    with contextlib.closing(Gate(registry())) as started:
        yield started
    assert not started.leaks


def push(path, place, *options):
    printed = thaw("push", path, place, *options).stdout.decode()
    assert re.fullmatch(r"docker://\S+@sha256:[0-9a-f]{64}\n", printed)
    return printed.strip()


def exports(location, raw):
    """With nothing from an earlier call."""
    thaw("cache", "--fetched", "--clear")
    return thaw("export", location, "-o", "-").stdout == raw.read_bytes()


def skopeo(*arguments):
    return subprocess.run(["skopeo", *arguments], check=True, stdout=subprocess.PIPE).stdout


def layers(reference):
    return json.loads(skopeo("inspect", "--raw", "--tls-verify=false", reference))["layers"]


def write_logins(path, **settings):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(json.dumps(settings))


def test_a_pushed_diff_costs_only_itself_and_is_read_lazily(gate, chain, raw, serve, client):
    push(chain / "base", f"{gate.url}/team/app:base")
    gate.uploaded_bytes = 0
    reference = push(chain / "diff", f"{gate.url}/team/app")
    assert 0 < gate.uploaded_bytes < 4 * PAGE
    assert push(chain / "diff", f"{gate.url}/team/app:again") == reference
    assert [gate.registry.blob(layer["digest"]).read_bytes() for layer in layers(reference)] == [
        (chain / name).read_bytes() for name in ("base", "diff")
    ]
    gate.served_bytes = 0
    for spelling in reference, f"{gate.url}/Team/App".replace("docker", "DOCKER"):
        assert inspect(spelling)["digest"] == inspect(chain / "diff")["digest"]
    assert gate.served_bytes < 5 * MIB
    thaw("verify", reference, "--digest", inspect(chain / "diff")["digest"])
    assert "has the digest" in refused("verify", reference, "--digest", "0" * 63 + "1")
    assert exports(reference, raw)

    serve(f"{gate.url}/team/app:latest", "--prefetch", "none")
    push(chain / "base", f"{gate.url}/team/app:latest")
    assert client().connect().wrong_pages() == 0


def test_a_diff_of_what_is_in_a_registry_finds_its_parent_there(registry, chain, raw):
    url = registry().url
    push(chain / "base", f"{url}/app:1")
    thaw("import", chain / "sparse", "-o", "diff", "--parent", f"{url}/app:1")
    assert "@sha256:" in inspect("diff")["parent"] and exports("diff", raw)
    assert exports(push("diff", f"{url}/other:1"), raw)


def test_a_reference_pins_the_pages_the_manifest_and_the_parents(registry, chain):
    server = registry()
    thaw("pack", chain / "base", "-o", "base", "--compress", "none")
    honest, forged = Path("base").read_bytes(), Path("forged")
    forge_page(Path("base"), 2000, bits=0)
    for bits in range(1, 256):  # until both have one size
        forged.write_bytes(honest)
        forge_page(forged, 2000, bits=bits)
        if forged.stat().st_size == os.path.getsize("base"):
            break
    thaw("import", chain / "sparse", "-o", "diff", "--parent", "base")
    reference = push("diff", f"{server.url}/app:1")
    shutil.copy("forged", server.blob(layers(reference)[0]["digest"]))
    for command in ["verify"], ["export", "-o", "out"]:
        assert "is damaged" in refused(*command, reference)
    manifest = server.blob(reference)
    manifest.write_text(manifest.read_text().replace("snapshot.v1", "snapshot.v2"))
    assert re.search("another manifest|HTTP 404", refused("inspect", reference))


def test_a_reference_takes_no_other_kind_of_file_for_its_snapshot(registry, chain):
    server = registry()
    reference = push(chain / "base", f"{server.url}/app")
    blob, other = server.blob(layers(reference)[0]["digest"]), FIXTURES / "1/plain.thaw"
    room = blob.stat().st_size - other.stat().st_size - 92
    header = struct.pack("<16sII68x", b"LibvirtQemudSave", 2, room)
    blob.write_bytes(header + bytes(room) + other.read_bytes())
    assert inspect(blob)["id"] == inspect(other)["id"]
    for command in ["inspect"], ["serve", "--socket", "s"], ["import", "-o", "out"]:
        refused(*command, reference)


def test_an_upload_does_not_leave_tls(gate, chain):
    gate.upload_origin = "http://registry.invalid"
    assert "without TLS" in refused("push", chain / "base", f"{gate.url}/app")


PLACES = {
    "REGISTRY_AUTH_FILE": "",
    "XDG_RUNTIME_DIR": "/containers/auth.json",
    "DOCKER_CONFIG": "/config.json",
    "HOME": "/.docker/config.json",
}


@pytest.mark.parametrize("variable", PLACES)
def test_a_password_is_found_where_the_tools_keep_it(registry, chain, raw, monkeypatch, variable):
    server = registry(has_password=True)
    monkeypatch.setenv(variable, os.path.abspath("my logins"))
    path = os.environ[variable] + PLACES[variable]
    assert "anonymous access" in refused("push", chain / "diff", f"{server.url}/app")
    write_logins(path, auths={server.host: {"auth": "dXNlcjpubw=="}})
    assert "denies your login" in refused("inspect", f"{server.url}/app")
    login = ["--tls-verify=false", "--authfile", path, "-u", USER, "-p", PASSWORD]
    skopeo("login", *login, server.host)
    assert exports(push(chain / "diff", f"{server.url}/app"), raw)


@pytest.mark.parametrize("user, secret", [(USER, PASSWORD), ("<token>", REFRESH_TOKEN)])
def test_a_helper_gives_the_login_for_tokens_and_links_that_expire(
    gate, chain, raw, monkeypatch, user, secret
):
    gate.token_uses, gate.link_uses = 3, 2
    path, place = Path.home() / ".docker/config.json", f"{gate.url}/app"
    write_logins(path, credHelpers={gate.host: "safe"})
    assert "docker-credential-safe, which is not on" in refused("inspect", place)
    helper = Path("docker-credential-safe")
    answer = json.dumps({"Username": user, "Secret": secret})
    helper.write_text(f"#!/bin/sh\ntest \"$1 $(cat)\" = 'get {gate.host}' && echo '{answer}'")
    helper.chmod(0o755)
    monkeypatch.setenv("PATH", f"{Path.cwd()}:{os.environ['PATH']}")
    reference = push(chain / "diff", place)
    write_logins(path, credsStore="safe", auths={gate.host: {}})
    assert push(chain / "diff", place) == reference
    gate.tokens = 0
    assert exports(reference, raw)
    assert gate.tokens > 1 and gate.expired_links


def test_without_ranges_each_blob_is_downloaded_once_with_a_word(gate, chain, raw):
    reference = push(chain / "diff", f"{gate.url}/app")
    gate.has_ranges, gate.token_uses = False, 100
    write_logins(Path.home() / ".docker/config.json", auths={gate.host: {"auth": LOGIN}})
    done = thaw("export", reference, "-o", "-")
    assert done.stdout == raw.read_bytes() and done.stderr.count(b"downloaded all") == 2


@pytest.mark.parametrize("resumes", [True, False])
def test_a_push_survives_dropped_connections(gate, chain, raw, resumes):
    gate.cuts, gate.resumes = [3 * MIB] * 3, resumes
    assert exports(push(chain / "diff", f"{gate.url}/app"), raw)
    assert not gate.cuts and gate.uploaded_bytes // MIB == (12 if resumes else 21)


def test_a_snapshot_goes_in_parts_where_blobs_have_a_limit(gate, chain, raw):
    gate.max_blob_bytes, gate.patch_status = 5 * MIB, 201
    assert "smaller --part-size" in refused("push", chain / "diff", f"{gate.url}/app")
    reference = push(chain / "diff", f"{gate.url}/app", "--part-size", "5m")
    assert len(layers(reference)) == 4 and exports(reference, raw)


def test_a_registry_with_tls_is_reached_by_it(registry, nginx, chain, raw, tmp_path, monkeypatch):
    port = free_port()
    passing = f"proxy_pass http://{registry().host}; proxy_set_header Host $http_host;"
    passing += "proxy_set_header X-Forwarded-Proto https; client_max_body_size 0;"
    nginx(tls_settings(tmp_path, port) + f"location / {{ {passing} }}")
    place = f"docker://127.0.0.1:{port}/app"
    assert "SSL_CERT_FILE" in refused("push", chain / "diff", place)
    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "certificate.pem"))
    assert exports(push(chain / "diff", place), raw)


def test_what_cannot_be_pushed_or_read_is_refused_with_the_remedy(registry, chain):
    place = f"{registry().url}/app"
    shutil.copy(chain / "base", "base")
    assert "thaw pack" in refused("push", FIXTURES / "1/diff.thaw", place)
    damage_page(Path("base"), 5)
    assert "is damaged" in refused("push", "base", place)
    assert "MANIFEST_UNKNOWN" in refused("inspect", place)
    for wrong in "app:1", f"{place}@sha256:{'1' * 64}", f"{place}:a b", "docker://a:hush@b/c":
        assert "hush" not in thaw("push", "base", wrong, status=2).stderr.decode()
    assert "thaw push" in refused("pack", chain / "base", "-o", place)
    for step in "init --layout image", "new --image image:1":
        subprocess.run(["umoci", *step.split()], check=True)
    for form in "oci", "v2s2":
        skopeo("copy", "-f", form, "--dest-tls-verify=false", "oci:image:1", place)
        assert "thaw build" in refused("inspect", place)


def test_a_copy_by_skopeo_keeps_its_digest(registry, chain, raw):
    first, second = registry().url, registry().url
    reference = push(chain / "diff", f"{first}/app", "--part-size", "8M")
    skopeo("copy", "--src-tls-verify=false", "--dest-tls-verify=false", reference, f"{second}/app")
    assert exports(reference.replace(first, second), raw)
