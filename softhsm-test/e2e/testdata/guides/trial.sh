# A newcomer tries wcad, from a checkout and then installed.
ready='test -f trial/env'

guide install.md 'wcad dev' >out
has out trial-wca
kill $! && wait $!
set_aside install.md 'useradd' 'it changes the system'
set_aside install.md 'systemctl enable' 'it changes the system'
set_aside install.md 'docker build' 'the Dockerfile is untested'

mkdir bin && ln -s "$(command -v wcad)" bin/wcad
guide README.md 'wcad dev' 'make build' '' 'dev --dir trial' 'dev --dir trial &' >out
has out 'Exit status'
