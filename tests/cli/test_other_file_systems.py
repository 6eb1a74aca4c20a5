"""Everything that is written goes through Beam's file systems, here a stand-in for a bucket."""

import io
import json
from typing import ClassVar

from apache_beam.io.filesystem import FileMetadata, FileSystem


class MemoryFileSystem(FileSystem):
    """Like an object store, it has no directories, and an object appears when it is closed."""

    objects: ClassVar = {}

    @classmethod
    def scheme(cls):
        return "memory"

    def join(self, base, *paths):
        return "/".join([base.rstrip("/"), *paths])

    def split(self, path):
        return tuple(path.rsplit("/", 1))

    def mkdirs(self, path):
        pass

    def has_dirs(self):
        return False

    def _list(self, prefix):
        return [self.metadata(path) for path in list(self.objects) if path.startswith(prefix)]

    def create(self, path, *_):
        class Upload(io.BytesIO):
            def close(upload):
                if not upload.closed:
                    self.objects[path] = upload.getvalue()
                super().close()

        return Upload()

    def open(self, path, *_):
        return io.BytesIO(self.objects[path])

    def copy(self, sources, targets):
        self.objects.update(zip(targets, map(self.objects.__getitem__, sources), strict=True))

    def rename(self, sources, targets):
        self.copy(sources, targets)
        self.delete(sources)

    def exists(self, path):
        return path in self.objects

    def size(self, path):
        return len(self.objects[path])

    def last_updated(self, path):
        return 0

    def checksum(self, path):
        return str(self.objects[path])

    def metadata(self, path):
        return FileMetadata(path, self.size(path))

    def delete(self, paths):
        for path in paths:
            for name in list(self.objects):
                if name == path or name.startswith(path.rstrip("/") + "/"):
                    del self.objects[name]


def test_run_and_merge_work_on_an_object_store_and_tidy_up(cli):
    objects = MemoryFileSystem.objects
    objects["memory://b/in.csv"] = b"user,n\nann,1\nbob,1\nann,1\n"
    flags = "--item user --save-sketches memory://b/s --temp_location memory://b/tmp"
    for _ in range(2):
        assert cli("run memory://b/in.csv --output memory://b/out.jsonl", flags) == (0, "", "")
    assert sorted(name.split("/")[3] for name in objects) == ["in.csv", "out.jsonl", "s"]
    written = json.loads(objects["memory://b/out.jsonl"])
    assert written["F2"]["value"] == 5
    assert cli("merge memory://b/s --format jsonl").records == [written]
