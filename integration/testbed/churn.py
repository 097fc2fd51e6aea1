"""A job that does seeded random things to the files of a directory, and remembers what they should be.

It needs only Python's own library, so that it can be given to a container as text.
"""

import os
import random
import shutil
import stat


def snapshot(top):
    """Each path's mode, and its content or target."""
    found = {}
    for directory, names, files in os.walk(top):
        for name in names + files:
            mode = os.lstat(path := os.path.join(directory, name)).st_mode
            if stat.S_ISREG(mode):
                with open(path, "rb") as file:
                    content = file.read()
            else:
                content = os.readlink(path) if stat.S_ISLNK(mode) else None
            found[os.path.relpath(path, top)] = stat.S_IMODE(mode), content
    return found


class Churn:
    def __init__(self, top, seed):
        os.umask(0o022)
        os.makedirs(top, exist_ok=True)
        self.top, self.random, self.model = top, random.Random(seed), snapshot(top)
        # Descriptors that stay open, by path, each with whether it appends.
        self.held = {}

    def differences(self):
        found = snapshot(self.top)
        return sorted(
            path for path in found.keys() | self.model.keys() if found.get(path) != self.model.get(path)
        )

    def step(self):
        kinds = [self.create, self.append, self.rewrite, self.patch, self.replace, self.rename, self.mkdir]
        kinds += [self.remove, self.move_directory, self.symlink, self.chmod, self.hold, self.write_held]
        self.random.choice(kinds + [self.remove_tree] * (1 + len(self.model) // 15))()

    def create(self):
        self._write(self._new("file"), "xb", b"")

    def append(self):
        if path := self._file():
            self._write(path, "ab", self.model[path][1])

    def rewrite(self):
        if path := self._file():
            self._write(path, "wb", b"")

    def patch(self):
        if path := self._file():
            with open(self._at(path), "r+b", 0) as file:
                self._patch(path, file.fileno())

    def replace(self):
        if path := self._file():
            self._write(draft := self._new("draft"), "xb", b"")
            self._rename(draft, path)

    def rename(self):
        if path := self._file():
            self._rename(path, self._new("file"))

    def mkdir(self):
        os.mkdir(self._at(path := self._new("directory")))
        self.model[path] = 0o755, None

    def remove(self):
        if path := self._pick(lambda content: content is not None):
            self._let_go(path)
            os.unlink(self._at(path))
            del self.model[path]

    def remove_tree(self):
        if path := self._pick(lambda content: content is None):
            self._let_go(path)
            shutil.rmtree(self._at(path))
            self.model = {each: value for each, value in self.model.items() if not _is_in(each, path)}

    def move_directory(self):
        if (path := self._pick(lambda content: content is None)) and not _is_in(
            to := self._new("directory"), path
        ):
            self._rename(path, to)

    def symlink(self):
        os.symlink(target := f"/nowhere/{self.random.random()}", self._at(path := self._new("link")))
        self.model[path] = 0o777, target

    def chmod(self):
        if path := self._file():
            os.chmod(self._at(path), mode := self.random.choice([0o600, 0o644, 0o755]))
            self.model[path] = mode, self.model[path][1]

    def hold(self):
        if (path := self._file()) and path not in self.held and len(self.held) < 4:
            appends = self.random.random() < 0.5
            self.held[path] = (
                os.open(self._at(path), os.O_WRONLY | os.O_APPEND if appends else os.O_RDWR),
                appends,
            )

    def write_held(self):
        for path, (fd, appends) in self.held.items():
            if appends:
                os.write(fd, data := self._data())
                self.model[path] = self.model[path][0], self.model[path][1] + data
            else:
                self._patch(path, fd)

    def _patch(self, path, fd):
        (mode, old), data = self.model[path], self._data()
        os.pwrite(fd, data, at := self.random.randint(0, len(old)))
        self.model[path] = mode, old[:at] + data + old[at + len(data) :]

    def _write(self, path, how, start):
        with open(self._at(path), how) as file:
            file.write(data := self._data())
        self.model[path] = self.model.get(path, (0o644,))[0], start + data

    def _rename(self, path, to):
        self._let_go(to)
        os.rename(self._at(path), self._at(to))
        for known in self.model, self.held:
            known |= {to + each[len(path) :]: known.pop(each) for each in list(known) if _is_in(each, path)}

    def _let_go(self, path):
        for each in [each for each in self.held if _is_in(each, path)]:
            os.close(self.held.pop(each)[0])

    def _data(self):
        return self.random.randbytes(self.random.choice([1, 100, 5000]))

    def _new(self, kind):
        directory = self.random.random() < 0.7 and self._pick(lambda content: content is None)
        # Few names, so that one comes back after its removal.
        while (
            path := os.path.join(directory or "", f"{kind}-{self.random.randrange(len(self.model) + 3)}")
        ) in self.model:
            pass
        return path

    def _file(self):
        return self._pick(lambda content: isinstance(content, bytes))

    def _pick(self, is_wanted):
        paths = sorted(path for path, (_, content) in self.model.items() if is_wanted(content))
        return self.random.choice(paths) if paths else None

    def _at(self, path):
        return os.path.join(self.top, path)


def _is_in(path, directory):
    return f"{path}/".startswith(f"{directory}/")
