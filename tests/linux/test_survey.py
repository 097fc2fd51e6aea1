"""A survey reads /proc once, and only a new one sees what has changed."""

import os
import socket
import subprocess

from tardis.linux.survey import Survey


def test_sockets_are_told_apart_and_listed_once():
    with socket.socket(socket.AF_UNIX) as unix, socket.socket(type=socket.SOCK_DGRAM) as udp:
        inodes = [os.fstat(each.fileno()).st_ino for each in (unix, udp)]
        survey = Survey(os.getpid())
        assert [survey.sockets[each].number for each in inodes] == [unix.fileno(), udp.fileno()]
        assert [each in survey.unix_sockets for each in inodes] == [True, False]
    assert inodes[0] in survey.sockets and inodes[0] not in Survey(os.getpid()).sockets


def test_an_open_file_has_its_position_its_mode_and_its_mount(tmp_path):
    with open(tmp_path / "file", "wb", buffering=0) as file:
        file.write(b"abc")
        survey = Survey(os.getpid())
        [held] = (each for each in survey.descriptors if each.target == file.name)
    assert (held.position, held.writes) == (3, True)
    assert tmp_path.is_relative_to(survey.mounts[held.mount].point)


def test_a_new_process_shows_once_the_old_ones_are_forgotten():
    survey = Survey(os.getpid())
    assert os.getpid() in survey.threads
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE) as child:
        assert child.pid not in survey.pids
        survey.forget_processes()
        assert survey.threads[child.pid] == [child.pid]
