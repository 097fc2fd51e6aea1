set -e
for point in 1 2 3; do
  for step in 1 2 3 4 5; do
    echo "$point.$step" >>/vol/results
    sleep 0.2
  done
  touch "/control/at-$point"
  until [ -e "/control/go-$point" ]; do sleep 0.1; done
done
gzip /vol/results
zcat /vol/results.gz
