"""Starts the Go server, and talks to it over one connection."""

import http.client
import socket
import subprocess
import time

import pace

server = subprocess.Popen("serve")
while socket.socket().connect_ex(where := (socket.gethostname(), 8080)):
    time.sleep(0.05)
client = http.client.HTTPConnection(*where)
for point in 1, 2, 3:
    for step in range(100):
        client.request("GET", "/" + "x" * step)
        answer = client.getresponse().read()
    while not pace.may_pass(point):
        time.sleep(0.05)
(client := http.client.HTTPConnection(*where)).request("GET", "/")
print(answer, client.getresponse().read())
server.kill()
