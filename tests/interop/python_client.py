"""Writes a binary record and fetches it privately, with clients that openapi-python-client made."""

import base64
import io
import os

import tpir_gateway_client
import tpir_server_client
from tpir_gateway_client.api.records import get_record, get_records
from tpir_gateway_client.models import Batch, BatchRequest, Problem
from tpir_server_client.api.admin import put_record
from tpir_server_client.models import Publication
from tpir_server_client.types import File

KEY = "from/python 100%.bin"
VALUE = bytes(range(256)) * 100

for url in os.environ["SERVERS"].split():
    admin = tpir_server_client.AuthenticatedClient(url, token=os.environ["ADMIN_TOKEN"])
    published = put_record.sync("python", KEY, client=admin, body=File(io.BytesIO(VALUE)))
    assert isinstance(published, Publication) and published.changed, published

gateway = tpir_gateway_client.AuthenticatedClient(
    os.environ["LOCKED_GATEWAY"], token=os.environ["GATEWAY_TOKEN"]
)
record = get_record.sync("python", KEY, client=gateway)
assert isinstance(record, tpir_gateway_client.types.File), record
assert record.payload.read() == VALUE

miss = get_record.sync("python", "absent", client=gateway)
assert isinstance(miss, Problem) and miss.type_ == "urn:tpir:problem:key-absent", miss

batch = get_records.sync("python", client=gateway, body=BatchRequest([KEY, "absent"]))
assert isinstance(batch, Batch), batch
assert [entry.found for entry in batch.records] == [True, False]
assert base64.b64decode(batch.records[0].value_base64) == VALUE
