#!/bin/bash
# ffmpeg encodes what a pipe brings, so at each point it has written a part of its file.
set -eo pipefail
for point in 1 2 3; do
  ffmpeg -v error -f lavfi -i "testsrc2=size=640x360:duration=8,noise=alls=30:allf=t" -f rawvideo -pix_fmt yuv420p -
  until python -c "import pace, sys; sys.exit(not pace.may_pass($point))"; do sleep 0.1; done
done | ffmpeg -v error -f rawvideo -video_size 640x360 -i - film.mp4
sha256sum film.mp4
