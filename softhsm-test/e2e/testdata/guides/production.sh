# From nothing to a production CA, a source and a layer. Each person has a folder;
# all that this script adds to the guides is to carry files between them.
top=$HOME
export WCAD_LISTEN=127.0.0.1:$api WCAD_PUBLIC_LISTEN=127.0.0.1:$public WCAD_METRICS_LISTEN=127.0.0.1:$metrics
export WCAD_GATEWAY_LISTEN=127.0.0.1:$layer
at() { mkdir -p "$top/$1" && cd "$top/$1" && export HOME=$top/$1; }

# answer PLAN VERB PERSON... has custodians approve or confirm, and brings their answers back.
answer() {
	for person in "${@:3}"; do
		at "$person"
		cp "$top/offline/ceremonies/$1/plan.json" .
		file=$(guide custodians.md "ceremony $2 plan.json" <<<yes)
		mv "$file" "$top/offline"
	done
	at offline
}

### The operator and the custodians
at ca
guide operators.md 'wcad init'

for person in offline ann ben cy; do
	at $person && mkdir .ssh
	guide custodians.md 'ssh-keygen -t' ed25519 "ed25519 -q -N '' -f .ssh/id_ed25519"
	cp .ssh/id_ed25519.pub "$top/offline/$person.pub"
done
at offline
guide custodians.md 'mkdir tokens'
guide custodians.md 'plan root'
answer 001-root approve ann ben cy
guide custodians.md 'run *.approval'
for person in ann ben cy; do cp ceremonies/001-root/shares/$person-*.share "$top/$person"; done
answer 001-root confirm ann ben cy
guide custodians.md 'run *.confirmation'
rm -r ceremonies/001-root/shares ./*.approval ./*.confirmation
root=$PWD/ceremonies/001-root/root.json

at ann
cp "$root" "${root%/*}/transcript.json" .
guide custodians.md 'ceremony verify' f409 '*'
guide custodians.md 'share print' f409 '*' >paper
guide custodians.md 'check --paper' <paper

at ca
cp "$root" .
guide operators.md 'softhsm2-util'
# The layer below will anchor its log here.
(at agent && guide provenance.md 'gateway key')
echo 'scitt_issuers: [{iss: "https://layer.example", key: ../agent/layer.pem}]' >>wcad.yaml
ready="listening $api"
guide operators.md 'wcad bootstrap'
guide operators.md 'issuer request'

at offline
cp ../ca/requests/* .
guide custodians.md 'plan domain'
answer 002-domain approve ann cy
guide custodians.md 'run *-002-'

at ca
cp -r ../offline/ceremonies .
guide operators.md 'issuer import' >out
! grep -E '^(warning|failure)' out || fail 'the new CA is not healthy'
guide monitoring.md healthz
guide operators.md 'operator add'

### Sources, who have no operator's certificate
as_source() {
	at "$1" && cp ../ca/admin-1/api-ca.pem .
	unset "${!WCAD_OPERATOR_@}" WCAD_PUBLIC_URL
	guide sources.md 'export WCAD_URL'
}
apply() (as_source "$1" && guide sources.md 'wcad enroll' drugs "$1" | tail -n 1)
collect() (as_source "$1" && guide sources.md 'wcad enroll' drugs "$1" 'wcad source keygen' : '# exits 3' '')

drugs=$(apply drugs) quack=$(apply quack) genes=$(apply genes)
guide operators.md 'enrolment list' 'reject ID' "reject $quack" ' ID' " $drugs"
wcad approve "$genes" --evidence Checked
collect drugs
collect genes

at drugs
cp "$root" .
guide sources.md 'wcad sign' >warrants.jsonl
guide verifying.md 'wcad verify'
guide transparency.md '--require-log'
# Of its three kinds of service this has the first; the gateway's tests have the others.
ready="listening $wrapper"
guide wrapping.md 'source wrap' $':3000\n' $':3000 --listen 127.0.0.1:8471 &\nreturn\n'

### A provenance layer
at agent
cp "$root" .
printf '%s\n' 'mitigation: review' "anchor_url: $WCAD_PUBLIC_URL" 'anchor_issuer: https://layer.example' 'anchor_interval: 200ms' >layer/gateway.yaml
ready='test -f layer/url'
guide provenance.md '/v1/call' >out
has out 'major interaction'
has out '"warrant":1'

curl -sS "http://127.0.0.1:$layer/v1/call" -H "Authorization: Bearer $(<token)" \
	-d '{"source_id": "urn:wca:source:drugs", "query": "PUT /note", "nonce": "'"$(openssl rand -hex 16)"'"}'
write=$(wcad log show --dir layer --event write --json | grep -oE '"sequence_number":[0-9]+' | cut -d: -f2)
guide provenance.md 'review release' 42 "$write"

if unshare --map-root-user --net --pid --fork --mount-proc true; then
	guide provenance.md 'gateway exec' 'node agent.js' $'sh -c \'curl -fsS $OPENAI_BASE_URL $WCAD_GATEWAY_URL/healthz\''
else
	set_aside provenance.md 'gateway exec' 'this kernel gives no namespaces'
fi

await "curl -fo head.cose http://127.0.0.1:$layer/v1/head"
guide provenance.md 'export.jsonl'

### Revocation reaches a verifier
at ca
guide recovery.md 'wcad backup'
serial=$(openssl x509 -in ../genes/cert/cert.pem -noout -serial)
guide operators.md 'wcad revoke' 5513adbfd49e85dd33aa0b2070a9ca8d "${serial#serial=}"
at drugs
guide verifying.md 'wcad verify' warrants.jsonl 'warrants.jsonl # exits 1' >out
has out revoked
