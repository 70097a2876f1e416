"""Usage: swift_s3.py FOLDER PORT

Runs OpenStack Swift with its S3 interface, which checks every signature, in one process.
"""

import sys
from pathlib import Path

KEY_ID, SECRET = "test:user", "a/secret+key"
SERVERS = "account", "container", "object"

PROXY = f"""
[pipeline:main]
pipeline = s3api tempauth proxy-server
[app:proxy-server]
use = egg:swift#proxy
account_autocreate = true
[filter:s3api]
use = egg:swift#s3api
location = eu-west-1
auth_pipeline_check = false
[filter:tempauth]
use = egg:swift#tempauth
user_test_user = {SECRET} .admin
"""


def main(folder, port):
    import eventlet.wsgi
    from swift.common import storage_policy, utils, wsgi
    from swift.common.memcached import MemcacheRing
    from swift.common.ring import RingBuilder

    utils.eventlet_monkey_patch()
    utils.HASH_PATH_SUFFIX = b"thaw"
    storage_policy.reload_storage_policies()
    (folder / "disk").mkdir()
    listeners = {name: eventlet.listen(("127.0.0.1", 0)) for name in SERVERS}
    for name, listener in listeners.items():
        ring = RingBuilder(2, 1, 0)
        place = {"ip": "127.0.0.1", "port": listener.getsockname()[1], "device": "disk"}
        ring.add_dev({"id": 0, "region": 1, "zone": 1, "weight": 1, **place})
        ring.rebalance()
        ring.get_ring().save(str(folder / f"{name}.ring.gz"))
    applications = {}
    for name in *SERVERS, "proxy":
        own = f"[pipeline:main]\npipeline = it\n[app:it]\nuse = egg:swift#{name}\n"
        common = f"[DEFAULT]\nswift_dir = {folder}\ndevices = {folder}\nmount_check = false\n"
        common += "fallocate_reserve = 0\nlog_address = none\nlog_level = CRITICAL\n"
        (folder / f"{name}.conf").write_text(common + (PROXY if name == "proxy" else own))
        applications[name] = wsgi.loadapp(str(folder / f"{name}.conf"))
    # Its authentication insists on a cache, which may have no servers.
    quiet = utils.get_logger({"log_address": "none", "log_level": "CRITICAL"})
    proxy, cache = applications["proxy"], {"swift.cache": MemcacheRing([], logger=quiet)}
    applications["proxy"] = lambda request, respond: proxy(request | cache, respond)
    listeners["proxy"] = eventlet.listen(("127.0.0.1", port))
    for name, listener in listeners.items():
        options = {
            "protocol": wsgi.SwiftHttpProtocol,
            "log": utils.NullLogger(),
            "capitalize_response_headers": False,
        }
        serving = eventlet.spawn(eventlet.wsgi.server, listener, applications[name], **options)
    serving.wait()


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]))
