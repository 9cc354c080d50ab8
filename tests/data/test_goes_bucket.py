import os
import subprocess
import sys
import threading
from datetime import datetime, timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest

from spde2 import Spde2Error
from spde2.data import goes
from spde2.data.goes import schedule

DAY = datetime(2025, 1, 9), datetime(2025, 1, 10, 3)


@pytest.fixture
def bucket(gcs_emulator, afternoon, tmp_path):
    for path in filter(None, afternoon[1]):
        gcs_emulator.upload(path)
    return goes.Bucket(18, tmp_path / "cache")


def test_local_hours_become_utc_in_winter_and_summer():
    winter = goes.frame_times("2025-01-09", "08:00", 30, 20, "America/Los_Angeles")
    assert winter[0] == np.datetime64("2025-01-09T16:00")
    assert winter[-1] == np.datetime64("2025-01-10T01:40")
    summer = goes.frame_times("2020-09-09", "8:00", 1, 20, "America/Los_Angeles")
    assert summer[0] == np.datetime64("2020-09-09T15:00")


@pytest.mark.parametrize(
    "wrong",
    [
        ("9 January", "08:00", 3, 20, "UTC"),
        ("2025-01-09", "25:00", 3, 20, "UTC"),
        ("2025-01-09", "08:00", 3, 0, "UTC"),
        ("2025-01-09", "08:00", 3, 20, "Los Angeles"),
    ],
)
def test_an_impossible_schedule_is_refused(wrong):
    with pytest.raises(Spde2Error):
        goes.frame_times(*wrong)


def test_names_give_their_scan_time_in_any_mode():
    name = "OR_ABI-L2-AODC-M3_G16_s20183122002171_e20183122004544_c20183122006523.nc"
    assert goes.scan_start(name) == datetime(2018, 11, 8, 20, 2, 17, 100_000)
    assert goes.scan_start(name + ".part") is None


def test_frames_take_the_nearest_scan_and_never_share_one():
    def minutes(*values):
        return [DAY[0] + timedelta(minutes=value) for value in values]

    starts, tolerance = minutes(1.3, 6.3, 16.3, 26.3, 41.3), timedelta(minutes=2.5)
    assert schedule.nearest_scans(starts, minutes(0, 20, 40), tolerance) == [0, None, 4]
    assert schedule.nearest_scans(starts, minutes(0, 2, 4), tolerance) == [None, 0, 1]


def test_a_day_is_fetched_across_midnight_utc_with_its_gap(bucket, afternoon):
    times, originals = afternoon
    fetched = bucket.fetch(times)
    assert [p and p.read_bytes() for p in fetched] == [p and p.read_bytes() for p in originals]
    assert {scan.key.split("/")[3] for scan in bucket.scans(*DAY)} == {"009", "010"}


def test_only_a_damaged_copy_is_downloaded_again(bucket, afternoon, gcs_emulator):
    times, originals = afternoon
    first = bucket.fetch(times)[0]
    first.write_bytes(first.read_bytes()[::-1])
    gcs_emulator.requests.clear()
    bucket.fetch(times)
    assert len(gcs_emulator.downloads) == 1
    assert first.read_bytes() == originals[0].read_bytes()


def test_downloads_run_side_by_side(bucket, afternoon, gcs_emulator):
    meeting = threading.Barrier(4, timeout=15)
    gcs_emulator.before_download = meeting.wait
    bucket.fetch(afternoon[0])
    assert not meeting.broken and len(gcs_emulator.downloads) == 8


def test_errors_cuts_and_garbling_are_retried(bucket, afternoon, gcs_emulator):
    gcs_emulator.faults = ["error", "cut", "garbled"]
    path = bucket.download(bucket.scans(*DAY)[0])
    assert path.read_bytes() == afternoon[1][0].read_bytes()
    assert len(gcs_emulator.downloads) == 4


def test_a_file_that_never_verifies_leaves_nothing_behind(bucket, gcs_emulator, tmp_path):
    gcs_emulator.faults = ["garbled"] * 9
    with pytest.raises(goes.CorruptDownload):
        bucket.download(bucket.scans(*DAY)[0])
    assert not list(tmp_path.glob("cache/*"))


def test_a_scan_without_md5_is_checked_by_crc32c():
    scan = goes.Scan("key", DAY[0], 9, crc32c="4waSgw==")  # 0xE3069283, the standard check value
    assert scan.matches(b"123456789") and not scan.matches(b"123456780")


def test_new_and_reprocessed_scans_show_in_the_next_listing(bucket, afternoon, gcs_emulator):
    original = afternoon[1][0]
    assert len(bucket.scans(*DAY)) == 8
    reprocessed = original.name[:-17] + "20250200000000.nc"
    gcs_emulator.upload(original, reprocessed)
    gcs_emulator.upload(original, original.name.replace("_s20250092241", "_s20250092246"))
    scans = bucket.scans(*DAY)
    assert len(scans) == 9 and scans[0].name == reprocessed


def test_an_outage_is_reported_and_outlived(bucket, gcs_emulator):
    scan = bucket.scans(*DAY)[0]
    gcs_emulator.stop()
    with pytest.raises(goes.BucketUnreachable):
        bucket.download(scan)
    gcs_emulator.start()
    assert bucket.download(scan).stat().st_size == scan.size


def test_a_day_without_scans_is_not_called_an_outage(bucket):
    with pytest.raises(Spde2Error, match="has no ABI-L2-AODC scan") as refusal:
        bucket.fetch(goes.frame_times("2025-03-01", "08:00", 3, 20, "UTC"))
    assert not isinstance(refusal.value, goes.BucketUnreachable)


@pytest.mark.parametrize(("silent", "reason"), [(False, "connect"), (True, "no answer")])
def test_a_refusing_or_silent_bucket_is_unreachable(dead_bucket, tmp_path, caplog, silent, reason):
    if silent:
        dead_bucket.listen()
    with pytest.raises(goes.BucketUnreachable, match=reason):
        goes.Bucket(18, tmp_path, timeout=0.3 if silent else 1).probe()
    assert not caplog.records


WATCHED_FETCH = """
import sys
from datetime import datetime
from spde2.data.goes import Bucket

bucket = Bucket(18, sys.argv[1])
assert not {"numpy", "xarray", "gcsfs"} & set(sys.modules)
import grpc.aio
for api in (grpc, grpc.aio):  # gRPC opens its sockets out of the audit hook's sight
    api.secure_channel = api.insecure_channel = None
peers = set()
sys.addaudithook(lambda event, args: event == "socket.connect" and peers.add(args[1]))
sys.addaudithook(lambda event, args: event == "socket.getaddrinfo" and peers.add(args[:2]))
bucket.fetch([datetime(2025, 1, 9, 22, 40)])
assert type(bucket._files).__module__ == "gcsfs.core"
print(*(f"http://{host}:{port}" for host, port in peers))
"""


def test_nothing_but_the_bucket_is_contacted(bucket, gcs_emulator):
    command = [sys.executable, "-c", WATCHED_FETCH, bucket.cache]
    assert subprocess.check_output(command, text=True).split() == [gcs_emulator.url]


class Recorder(BaseHTTPRequestHandler):
    """Answers as an empty bucket, or as a proxy in front of one, and keeps each request."""

    def do_GET(self):
        self.server.seen.append((self.path, self.headers))
        self.send_response(200)
        self.send_header("Content-Type", "application/json")
        self.end_headers()
        self.wfile.write(b'{"kind": "storage#objects", "prefixes": ["ABI-L2-AODC/2025/"]}')

    def log_message(self, *_):
        pass


@pytest.fixture
def recorders(monkeypatch, tmp_path):
    """A bucket and a proxy on loopback, for a user whose ~/.netrc has a default password."""
    servers = [ThreadingHTTPServer(("127.0.0.1", 0), Recorder) for _ in range(2)]
    for server in servers:
        server.seen, server.address = [], f"127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    monkeypatch.delenv("STORAGE_EMULATOR_HOST", raising=False)
    monkeypatch.setattr("spde2.data.goes.bucket._ENDPOINT", f"http://{servers[0].address}")
    (tmp_path / "netrc").write_text("default login me password made-up\n")
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
    yield servers
    for server in servers:
        server.shutdown()
        server.server_close()


@pytest.mark.parametrize(
    ("settings", "reached"),
    [
        ({}, 0),
        ({"http_proxy": "http://{}"}, 1),
        ({"http_proxy": "{}"}, 1),
        ({"http_proxy": "http://{}", "no_proxy": "127.0.0.1"}, 0),
    ],
)
def test_a_proxy_is_honoured_and_no_password_is_sent(
    recorders, monkeypatch, tmp_path, settings, reached
):
    for name, value in settings.items():
        monkeypatch.setenv(name, value.format(recorders[1].address))
    goes.Bucket(18, tmp_path).probe()
    assert recorders[reached].seen and not recorders[1 - reached].seen
    for _, headers in recorders[reached].seen:
        assert "Authorization" not in headers and "Proxy-Authorization" not in headers


def test_a_proxy_gets_the_login_in_its_own_address(recorders, monkeypatch, tmp_path):
    monkeypatch.setenv("http_proxy", f"http://a:b@{recorders[1].address}")
    goes.Bucket(18, tmp_path).probe()
    assert recorders[1].seen[0][1]["Proxy-Authorization"] == "Basic YTpi"
