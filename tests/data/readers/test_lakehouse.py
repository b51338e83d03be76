"""Delta Lake and Iceberg tables, written by their own libraries. All data here is synthetic."""

import json
import os
import pickle
import shutil
import struct
import sys
import uuid
import zlib
from datetime import date, timedelta
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable, write_deltalake
from pyiceberg import manifest
from pyiceberg.catalog.sql import SqlCatalog
from pyiceberg.transforms import MonthTransform
from pyiceberg.typedef import Record
from pyroaring import BitMap

from rayforecast.data.ingest.stage import fingerprint, ingest
from rayforecast.data.readers.source import open_source
from rayforecast.errors import DataError
from rayforecast.job.schema import Job
from rayforecast.platform.runtime.workers import InlineWorkers
from rayforecast.platform.storage.folder import Folder
from rayforecast.platform.storage.shards import read_shard

STORES = ["a b", "c/d", "é%20"]


def sales(first, last, base=1):
    days = [date(2024, 1, 1) + timedelta(day) for day in range(first, last)]
    return pa.Table.from_pylist(
        [
            {"date": day, "store": store, "item": item, "units": base + item + day.day % 3}
            for day in days
            for store in STORES
            for item in (7, 8)
        ]
    )


def job_for(location, **data):
    data = {"sales": str(location), "date": "date", "keys": ["store", "item"], "target": "units", **data}
    return Job(data=data, horizon=7, output="unused")


def rows_at(location, **data):
    spec = job_for(location, **data).data
    source = pickle.loads(pickle.dumps(open_source(spec.sales, spec, InlineWorkers())))
    return sorted(tuple(row.values()) for p in source.pieces for row in source.read(p).table.to_pylist())


def rows_of(table):
    return sorted((r["date"], r["store"], str(r["item"]), r["units"]) for r in table.to_pylist())


class DeltaWriter:
    def __init__(self, location, tmp_path, **configuration):
        self.location, self.configuration = location, configuration
        self.options = {"aws_allow_http": "true"} if location.startswith("s3://") else None

    def write(self, rows, mode):
        settings = {"configuration": self.configuration or None, "storage_options": self.options}
        write_deltalake(self.location, rows, mode=mode, partition_by=["store", "item"], **settings)

    def append(self, rows):
        self.write(rows, "append")

    def overwrite(self, rows):
        self.write(rows, "overwrite")

    def delete(self, condition):
        DeltaTable(self.location, storage_options=self.options).delete(condition)

    def compact(self):
        assert DeltaTable(self.location, storage_options=self.options).optimize.compact()["numFilesRemoved"]


class IcebergWriter:
    def __init__(self, location, tmp_path):
        settings = {"s3.endpoint": os.environ["AWS_ENDPOINT_URL"], "s3.region": "us-east-1"}
        self.catalog = SqlCatalog("test", uri=f"sqlite:///{tmp_path}/catalog.db", **settings)
        self.catalog.create_namespace_if_not_exists("chain")
        self.table = self.catalog.create_table("chain.sales", sales(0, 1).schema, location)
        with self.table.update_spec() as spec:
            spec.add_identity("item").add_field("date", MonthTransform())
        self.append, self.overwrite, self.delete = self.table.append, self.table.overwrite, self.table.delete

    def compact(self):
        """pyiceberg has no command for it."""
        self.table.overwrite(self.table.scan().to_arrow())


WRITERS = pytest.mark.parametrize("writer", [DeltaWriter, IcebergWriter])


@pytest.mark.slow
@WRITERS
def test_when_a_table_is_changed_then_only_its_current_rows_are_read(writer, any_folder, tmp_path):
    location = any_folder.uri
    table = writer(location, tmp_path)
    table.append(sales(0, 20))
    table.append(sales(20, 40))
    assert rows_at(location) == rows_of(sales(0, 40))
    table.overwrite(sales(0, 30, base=50))
    assert rows_at(location) == rows_of(sales(0, 30, base=50))
    table.append(sales(30, 45, base=50))
    table.delete("units = 58")
    left = rows_of(sales(0, 45, base=50).filter(pc.field("units") != 58))
    assert rows_at(location) == left
    table.append(sales(45, 50))
    table.compact()
    assert rows_at(location + "/") == left + rows_of(sales(45, 50))
    source = open_source(location, job_for(location).data, InlineWorkers())
    assert source.key_types == {"store": "string", "item": "int64"}


@WRITERS
def test_when_a_table_is_written_during_a_run_then_the_run_keeps_its_snapshot(writer, tmp_path):
    job = job_for(tmp_path / "sales")
    table = writer(job.data.sales, tmp_path)
    table.append(sales(0, 20))
    inputs = fingerprint(job.data)
    table.overwrite(sales(0, 30, base=50))
    dataset = ingest(inputs.pin(job), Folder(str(tmp_path / "shards")), InlineWorkers())
    assert sum(dataset.period_sales) == pc.sum(sales(0, 20)["units"]).as_py()
    assert fingerprint(inputs.pin(job).data).digest == inputs.digest != fingerprint(job.data).digest


@WRITERS
def test_when_a_table_is_copied_then_the_copy_is_read(writer, tmp_path):
    writer(str(tmp_path / "sales"), tmp_path).append(sales(0, 9))
    shutil.move(tmp_path / "sales", tmp_path / "store=9")
    assert rows_at(tmp_path / "store=9") == rows_of(sales(0, 9))


@WRITERS
def test_when_a_location_takes_in_part_of_a_table_then_it_is_refused(writer, tmp_path):
    writer(str(tmp_path / "lake" / "sales"), tmp_path).append(sales(0, 9))
    partition = next((tmp_path / "lake").rglob("item=7"))
    archive = shutil.make_archive(tmp_path / "packed", "zip", tmp_path / "lake")
    for location in (tmp_path / "lake", tmp_path / "lake/sales/**/*.parquet", partition, archive):
        with pytest.raises(DataError, match=r"Give the (table's own folder|folder of the table's metadata)"):
            rows_at(location)
    pq.write_table(sales(0, 2), tmp_path / "lake" / "beside.parquet")
    assert rows_at(tmp_path / "lake" / "*.parquet") == rows_of(sales(0, 2))


@pytest.mark.parametrize(("writer", "library"), [(DeltaWriter, "deltalake"), (IcebergWriter, "pyiceberg")])
def test_when_the_library_is_missing_then_it_is_named(writer, library, tmp_path, monkeypatch):
    writer(str(tmp_path / "sales"), tmp_path).append(sales(0, 2))
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(DataError, match=f"needs the library {library}.*pip install"):
        rows_at(tmp_path / "sales")


@WRITERS
@pytest.mark.parametrize("damaged", ["*.json", "*.parquet"])
def test_when_a_file_of_a_table_is_cut_short_then_it_is_an_error(writer, damaged, tmp_path):
    writer(str(tmp_path / "sales"), tmp_path).append(sales(0, 2))
    for file in (tmp_path / "sales").rglob(damaged):
        file.write_bytes(file.read_bytes()[:50])
    with pytest.raises(DataError, match="again"):
        rows_at(tmp_path / "sales")


@WRITERS
def test_when_every_row_is_deleted_then_the_table_is_empty(writer, tmp_path):
    table = writer(str(tmp_path / "sales"), tmp_path)
    table.append(sales(0, 2))
    table.delete("units > 0")
    with pytest.raises(DataError, match="has no rows"):
        rows_at(tmp_path / "sales")


@pytest.mark.parametrize(
    ("marker", "name"),
    [
        (".hoodie/hoodie.properties", "Hudi"),
        ("snapshot/snapshot-1", "Paimon"),
        ("_versions/1.manifest", "Lance"),
        ("delta_0000001_0000001_0000/bucket_00000", "Hive ACID"),
    ],
)
def test_when_a_table_has_another_format_then_it_is_refused_by_name(exports, marker, name):
    assert f"in the {name} format" in exports.parquet(sales(0, 2)).text("x", marker).error()


def test_when_a_delta_table_maps_its_columns_or_gains_one_then_they_are_found(tmp_path):
    DeltaWriter(str(tmp_path / "mapped"), tmp_path, **{"delta.columnMapping.mode": "name"}).append(
        sales(0, 5)
    )
    assert rows_at(tmp_path / "mapped") == rows_of(sales(0, 5))
    write_deltalake(tmp_path / "grown", sales(0, 1), partition_by=["date"])
    later = sales(1, 2).append_column("price", pa.repeat(2.5, 6))
    write_deltalake(tmp_path / "grown", later, mode="append", schema_mode="merge")
    assert [row[-1] for row in rows_at(tmp_path / "grown", observed=["price"])] == [None] * 6 + [2.5] * 6


@pytest.mark.parametrize("other_files", [0, 2])
def test_when_a_delta_file_has_a_deletion_vector_then_its_rows_are_left_out(
    tmp_path, small_pieces, other_files
):
    """deltalake writes no deletion vectors, so this one is written as the protocol describes."""
    rows, folder, gone = sales(0, 60), tmp_path / "sales", [0, 99, 100, 250]
    write_deltalake(folder, rows, configuration={"delta.enableDeletionVectors": "true"})
    for day in range(60, 60 + other_files):
        write_deltalake(folder, sales(day, day + 1), mode="append")
    log = (folder / "_delta_log" / f"{0:020}.json").read_text().splitlines()
    added = next(action["add"] for action in map(json.loads, log) if "add" in action)
    pq.write_table(rows, folder / added["path"], row_group_size=70)
    bitmap = struct.pack("<iqi", 1681511377, 1, 0) + BitMap(gone).serialize()
    vector = folder / f"deletion_vector_{uuid.UUID(int=0)}.bin"
    vector.write_bytes(
        b"\1" + struct.pack(">i", len(bitmap)) + bitmap + struct.pack(">I", zlib.crc32(bitmap))
    )
    described = {"storageType": "u", "pathOrInlineDv": "0" * 20, "offset": 1, "sizeInBytes": len(bitmap)}
    actions = [
        {"remove": {"path": added["path"], "dataChange": True}},
        {"add": added | {"deletionVector": described | {"cardinality": len(gone)}}},
    ]
    (folder / "_delta_log" / f"{1 + other_files:020}.json").write_text("\n".join(map(json.dumps, actions)))
    rows = sales(0, 60 + other_files)
    left = rows_of(rows.take([i for i in range(len(rows)) if i not in gone]))
    assert rows_at(folder) == left
    DeltaTable(folder).create_checkpoint()
    assert rows_at(folder) == left


def test_when_an_iceberg_column_is_renamed_then_old_files_give_it(tmp_path):
    writer = IcebergWriter(str(tmp_path / "sales"), tmp_path)
    writer.append(sales(0, 5))
    with writer.table.update_schema() as schema:
        schema.rename_column("units", "sold")
    assert rows_at(tmp_path / "sales", target="sold") == rows_of(sales(0, 5))


class DeleteManifestWriter(manifest.ManifestWriterV2):
    """pyiceberg reads delete files, but does not write them."""

    def content(self):
        return manifest.ManifestContent.DELETES

    @property
    def _meta(self):
        return {**super()._meta, "content": "deletes"}


def commit_delete_file(table, rows, content):
    """Adds the file to the current snapshot's list of manifests."""
    path, snapshot = f"{table.location()}/data/deletes.parquet", table.current_snapshot()
    pq.write_table(rows, path)
    file = manifest.DataFile.from_args(
        content=content,
        file_path=path,
        file_format=manifest.FileFormat.PARQUET,
        partition=Record(),
        record_count=len(rows),
        file_size_in_bytes=os.path.getsize(path),
    )
    output = table.io.new_output(f"{table.location()}/metadata/deletes.avro")
    with DeleteManifestWriter(table.spec(), table.schema(), output, snapshot.snapshot_id, "null") as writer:
        writer.add_entry(
            manifest.ManifestEntry.from_args(status=manifest.ManifestEntryStatus.ADDED, data_file=file)
        )
    listed = [*snapshot.manifests(table.io), writer.to_manifest_file()]
    output = table.io.new_output(f"{table.location()}/metadata/list.avro")
    with manifest.write_manifest_list(2, output, snapshot.snapshot_id, None, 1, "null") as writer:
        writer.add_manifests(listed)
    metadata = Path(table.metadata_location)
    metadata.write_text(metadata.read_text().replace(snapshot.manifest_list, output.location))


@pytest.mark.parametrize("by_position", [True, False])
def test_when_an_iceberg_table_has_delete_files_then_no_deleted_row_is_read(tmp_path, by_position):
    catalog, rows = SqlCatalog("test", uri=f"sqlite:///{tmp_path}/catalog.db"), sales(0, 5)
    catalog.create_namespace("chain")
    table = catalog.create_table("chain.sales", rows.schema, str(tmp_path / "sales"))
    table.append(rows)
    if by_position:
        deletes = pa.table({"file_path": [table.scan().plan_files()[0].file.file_path] * 2, "pos": [0, 1]})
        commit_delete_file(table, deletes, manifest.DataFileContent.POSITION_DELETES)
        shutil.move(tmp_path / "sales", tmp_path / "copy")
        assert rows_at(tmp_path / "copy") == rows_of(rows[2:])
    else:
        commit_delete_file(table, pa.table({"item": [7]}), manifest.DataFileContent.EQUALITY_DELETES)
        with pytest.raises(DataError, match=r"equality deletes.*Compact"):
            rows_at(tmp_path / "sales")


def test_when_an_iceberg_table_is_made_again_then_its_metadata_file_must_be_named(tmp_path):
    old = IcebergWriter(str(tmp_path / "sales"), tmp_path)
    old.append(sales(0, 5))
    old.append(sales(5, 9))
    old.catalog.drop_table("chain.sales")
    new = IcebergWriter(str(tmp_path / "sales"), tmp_path)
    new.append(sales(0, 2))
    with pytest.raises(DataError, match="path of the current metadata file"):
        rows_at(tmp_path / "sales")
    assert rows_at(new.table.metadata_location) == rows_of(sales(0, 2))


def iceberg_table(folder, rows, **properties):
    """Each call has a catalog of its own, as if any earlier table in the folder had been dropped."""
    catalog = SqlCatalog("test", uri="sqlite:///:memory:")
    catalog.create_namespace("chain")
    return catalog.create_table("chain.sales", rows.schema, str(folder), properties=properties)


@pytest.mark.parametrize(("dropped", "live"), [(6, 1), (6, 3), (3, 2), (1, 6)])
def test_when_two_iceberg_tables_cleaned_up_their_metadata_then_the_dropped_one_is_never_read(
    tmp_path, dropped, live
):
    tidy = {"write.metadata.delete-after-commit.enabled": "true", "write.metadata.previous-versions-max": "1"}
    for commits, base in ((dropped, 1), (live, 50)):
        table = iceberg_table(tmp_path / "sales", sales(0, 1), **tidy)
        for day in range(commits):
            table.append(sales(day, day + 1, base))
    for file in (tmp_path / "sales").rglob("*"):
        os.utime(file, (1, 1))  # A copy loses the times.
    if live > dropped:
        assert rows_at(tmp_path / "sales") == rows_of(sales(0, live, 50))
    else:
        with pytest.raises(DataError, match="path of the current metadata file"):
            rows_at(tmp_path / "sales")


@pytest.mark.parametrize("place", ["sales/_meta/metadata", "sales/.meta", "sales/log", "apart/metadata"])
def test_when_iceberg_metadata_is_elsewhere_then_replaced_rows_are_never_read(tmp_path, place):
    table = iceberg_table(tmp_path / "sales", sales(0, 1), **{"write.metadata.path": str(tmp_path / place)})
    table.append(sales(0, 3))
    table.overwrite(sales(0, 3, base=50))
    for location in ("sales", "sales/data", "sales/data/*.parquet"):
        with pytest.raises(DataError, match="folder of the table's metadata"):
            rows_at(tmp_path / location)
    assert rows_at(table.metadata_location) == rows_at(tmp_path / place) == rows_of(sales(0, 3, base=50))
    if place.startswith("sales"):
        shutil.move(tmp_path / "sales", tmp_path / "copy")
        assert rows_at(tmp_path / place.replace("sales", "copy")) == rows_of(sales(0, 3, base=50))


def test_when_iceberg_metadata_has_moved_to_another_folder_then_the_later_commits_are_read(tmp_path):
    table = iceberg_table(tmp_path / "sales", sales(0, 1))
    table.append(sales(0, 3))
    table.transaction().set_properties({"write.metadata.path": f"{tmp_path}/sales/_log"}).commit_transaction()
    table.append(sales(3, 5))
    assert rows_at(tmp_path / "sales") == rows_of(sales(0, 5))


def test_when_a_plain_file_has_notes_named_like_metadata_then_it_is_read(exports):
    exports.parquet(sales(0, 1)).text("{}", "a.metadata.json").text("{}", "2024.metadata.json")
    assert rows_at(exports.folder) == rows_of(sales(0, 1))


@pytest.mark.parametrize("form", ["parquet", "delta", "iceberg"])
@pytest.mark.parametrize("zone", ["Asia/Tokyo", "America/Denver"])
def test_when_spark_wrote_the_timestamps_then_they_have_their_zone_and_their_year(tmp_path, form, zone):
    def instants(*texts):
        return pc.assume_timezone(pa.array(texts).cast(pa.timestamp("us")), zone).cast(
            pa.timestamp("us", "UTC")
        )

    def save(name, rows):
        folder = tmp_path / name
        if form == "delta":
            write_deltalake(folder, rows)
        folder.mkdir(exist_ok=True)
        file = next(folder.glob("*.parquet"), folder / "part-0.parquet")
        pq.write_table(rows, file, store_schema=False, write_statistics=False)
        if form == "iceberg":
            iceberg_table(folder, rows).add_files([str(file)])
        pq.write_table(rows, file, use_deprecated_int96_timestamps=True, store_schema=False)
        return str(folder)

    days = instants("2024-03-01 00:00", "2024-03-02 23:30", "2024-03-03 00:00")
    sold = save("sales", pa.table({"date": days, "item": ["a"] * 3, "units": [1, 2, 3]}))
    starts, ends = instants("2024-01-01", "2024-03-03"), instants("2024-03-02", "9999-12-31 23:59:59")
    prices = save("prices", pa.table({"item": ["a", "a"], "price": [2.0, 3.0], "a": starts, "b": ends}))
    ranged = {"tables": [prices], "known": ["price"], "ranges": [{"start": "a", "end": "b"}]}
    job = job_for(sold, keys=["item"], format={"timezone": zone}, **ranged)
    dataset = ingest(job, Folder(str(tmp_path / "shards")), InlineWorkers())
    assert (dataset.timeline.start, list(dataset.period_sales)) == (date(2024, 3, 1), [1, 2, 3])
    assert read_shard(dataset, dataset.shards[0]).known["price"].values.tolist() == [[2, 2] + [3] * 8]


@pytest.mark.parametrize(
    ("zone", "noted", "day"), [(None, True, 1), ("Asia/Tokyo", True, 2), ("Asia/Tokyo", False, 1)]
)
def test_when_no_zone_is_set_then_int96_has_that_of_its_writer_or_a_warning(exports, zone, noted, day):
    moments = pa.array(["2024-03-01 15:00"]).cast(pa.timestamp("us")).cast(pa.timestamp("us", zone))
    rows = {"date": moments, "item": ["a"], "units": [1]}
    exports.parquet(rows, use_deprecated_int96_timestamps=True, store_schema=noted)
    assert exports.rows() == [(f"2024-03-0{day}", "a", 1)]
    assert ("a day early: set data.format.timezone" in exports.warnings) == (not noted)
