#!/usr/bin/env bash
# Makes ca.pem, cert.pem and key.pem in a new folder. Whoever has them can run code on the cluster.
set -euo pipefail
umask 077
mkdir "${1:?give a new folder for the certificates}"
cd "$1"
key=(-newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 365)
openssl req -x509 "${key[@]}" -subj "/CN=gpdask authority" -keyout ca-key.pem -out ca.pem \
  -addext "keyUsage=critical,keyCertSign"
openssl req -x509 "${key[@]}" -subj "/CN=gpdask" -keyout key.pem -out cert.pem \
  -CA ca.pem -CAkey ca-key.pem -addext "basicConstraints=critical,CA:FALSE"
rm ca-key.pem  # so that no further certificate can be signed
