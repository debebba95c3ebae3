"""S3, against a server on loopback."""

import gzip
import io
import json
import threading
import uuid
from contextlib import closing
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pandas as pd
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable, write_deltalake

from interference_pipeline.errors import InputError
from interference_pipeline.inputs.reader import source_fingerprint
from interference_pipeline.spec import Source, validate
from interference_pipeline_tests.inputs.test_graphs import edges_of
from interference_pipeline_tests.servers import S3_KEYS, free_port

HEADER = "source,target\n"


def parquet(*pairs):
    pd.DataFrame(pairs, columns=["source", "target"]).to_parquet(content := io.BytesIO())
    return content.getvalue()


def test_a_file_a_folder_and_a_glob_follow_the_rules_of_the_disk(bucket):
    packed = bucket.put("it's a/é [1].csv.gz", gzip.compress(f"{HEADER}a,b\n".encode()))
    assert edges_of(packed)[1] == {("a", "b")}
    for day, pair in enumerate(["ab", "bc", "cd"]):
        bucket.put(f"edges/day={day}/part-0.parquet", parquet(tuple(pair)))
    bucket.put("edges/_SUCCESS", "")
    bucket.put("edges/_temporary/part-1.parquet", parquet(("x", "y")))
    bucket.put("edges_old/part-0.parquet", parquet(("x", "z")))
    assert edges_of(bucket.url("edges"))[0] == edges_of(bucket.url("edges/"))[0] == list("abcd")
    assert edges_of(bucket.url("edges/day=[12]/*.parquet"))[0] == list("bcd")
    assert edges_of(bucket.url("edges"), where={"day": "0"})[0] == list("ab")


def test_a_delta_table_gives_its_latest_version(bucket, tmp_path):
    for target in "bc":
        rows = pd.DataFrame({"source": ["a"], "target": [target]})
        write_deltalake(tmp_path, rows, mode="overwrite")
    url = bucket.put_folder("lake/edges", tmp_path)
    assert edges_of(url)[1] == edges_of(f"{url}/*.parquet")[1] == {("a", "c")}


def test_a_delta_table_with_a_v2_checkpoint_needs_its_sidecars(bucket, tmp_path):
    write_deltalake(tmp_path, pd.DataFrame({"source": ["a"], "target": ["b"]}))
    log, name = tmp_path / "_delta_log", f"{0:020}"
    commit = [json.loads(line) for line in (log / f"{name}.json").read_text().splitlines()]
    DeltaTable(tmp_path).create_checkpoint()
    classic, sidecar = log / f"{name}.checkpoint.parquet", log / "_sidecars" / "files.parquet"
    sidecar.parent.mkdir()
    pq.write_table(pq.read_table(classic, columns=["add", "remove"]), sidecar)
    features = dict.fromkeys(("readerFeatures", "writerFeatures"), ("v2Checkpoint",))
    size = sidecar.stat().st_size
    actions = [
        {"checkpointMetadata": {"version": 0}},
        {"protocol": {"minReaderVersion": 3, "minWriterVersion": 7, **features}},
        next(action for action in commit if "metaData" in action),
        {"sidecar": {"path": sidecar.name, "sizeInBytes": size, "modificationTime": 0}},
    ]
    for old in (classic, log / "_last_checkpoint"):
        old.unlink()
    checkpoint = log / f"{name}.checkpoint.{uuid.UUID(int=1)}.json"
    checkpoint.write_text("\n".join(map(json.dumps, actions)))
    url = bucket.put_folder("lake/edges", tmp_path)
    assert edges_of(url)[1] == edges_of(f"{url}/*.parquet")[1] == {("a", "b")}


def test_a_bucket_in_another_region_is_followed_there(bucket, s3_server, monkeypatch):
    class Gate(BaseHTTPRequestHandler):
        """Answers a request that is signed for the wrong region as S3 does."""

        def do_GET(self):
            status, headers, body = 301, [("x-amz-bucket-region", "eu-west-3")], b""
            if "/eu-west-3/" in self.headers["Authorization"]:
                with closing(HTTPConnection(s3_server.removeprefix("http://"))) as store:
                    store.request(self.command, self.path, headers=dict(self.headers))
                    answer = store.getresponse()
                    status, headers, body = answer.status, answer.getheaders(), answer.read()
            self.send_response_only(status)
            for header in headers:
                self.send_header(*header)
            self.end_headers()
            self.wfile.write(body)

        do_HEAD = do_GET

        def log_message(self, *_):
            pass

    url = bucket.put("edges/0.csv", f"{HEADER}a,b\n")
    with ThreadingHTTPServer(("127.0.0.1", 0), Gate) as gate:
        threading.Thread(target=gate.serve_forever, daemon=True).start()
        monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{gate.server_port}")
        assert edges_of(url)[1] == edges_of(bucket.url("edges"))[1] == {("a", "b")}
        gate.shutdown()


@pytest.mark.slow
def test_a_listing_of_several_pages_is_read_to_its_end(bucket):
    for number in range(1000):
        bucket.put(f"edges/_{number}.crc", "")
    bucket.put("edges/A.csv", f"{HEADER}a,b\n")
    bucket.put("edges/z.csv", f"{HEADER}y,z\n")
    assert edges_of(bucket.url("edges"))[1] == {("a", "b"), ("y", "z")}


def test_a_new_object_is_a_change(bucket, tmp_path):
    bucket.put("edges/0.csv", f"{HEADER}a,b\n")
    source = Source(path=bucket.url("edges"))
    assert (state := source_fingerprint(source, tmp_path)) == source_fingerprint(source, tmp_path)
    bucket.put("edges/1.csv", f"{HEADER}b,c\n")
    assert source_fingerprint(source, tmp_path) != state


def test_a_fault_is_placed_in_its_object(bucket):
    bucket.put("edges/0.csv", f"{HEADER}a,b\nb,c\nc,d\n")
    url = bucket.put("edges/1.csv", f"{HEADER}a,b\nb,c,d\n")
    with pytest.raises(InputError, match=f"^{url}, line 3"):
        edges_of(bucket.url("edges"))
    with pytest.raises(InputError, match=r"^s3://\w+/edge: there is no such object"):
        edges_of(bucket.url("edge"))


@pytest.mark.slow
def test_a_store_that_is_down_is_named_without_the_keys(bucket, monkeypatch):
    monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{free_port()}")
    with pytest.raises(InputError, match=r"^s3://.*credentials and the network") as raised:
        edges_of(bucket.url("edges"))
    assert not [key for key in S3_KEYS.values() if key in str(raised.value)]


@pytest.mark.parametrize("url", ["s3://me:hunter2@bucket/a", "gs://bucket/a?token=hunter2"])
def test_keys_in_a_url_are_refused_and_not_repeated(url):
    with pytest.raises(InputError, match="set them in the environment") as raised:
        validate(Source, url)
    assert "hunter2" not in str(raised.value)


@pytest.mark.parametrize("url", ["s3://", "s3:///events", "gs://*/events"])
def test_a_url_needs_a_bucket(url):
    with pytest.raises(InputError, match="names no bucket"):
        validate(Source, url)
