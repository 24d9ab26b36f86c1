package token

import (
	"encoding/binary"

	"github.com/miekg/pkcs11"
)

const markLabel = "wcad-last-ceremony-v1"

// LastCeremony returns the number of the last ceremony that Mark recorded, or 0.
func (s *Session) LastCeremony() (int, error) {
	marks, err := s.find(pkcs11.CKO_DATA, markLabel)
	if err != nil {
		return 0, err
	}
	last := 0
	for _, mark := range marks {
		value, err := s.read(mark, pkcs11.CKA_VALUE)
		if err != nil {
			return 0, err
		}
		if len(value) == 4 {
			last = max(last, int(binary.BigEndian.Uint32(value)))
		}
	}
	return last, nil
}

// Mark records on the token that it has served the ceremony of that number. An
// old copy of the archive then cannot repeat a CRL number or drop a revocation.
func (s *Session) Mark(sequence int) error {
	last, err := s.LastCeremony()
	if err != nil || last >= sequence {
		return err
	}
	earlier, err := s.find(pkcs11.CKO_DATA, markLabel)
	if err != nil {
		return err
	}
	_, err = s.lib.CreateObject(s.handle, []*pkcs11.Attribute{
		pkcs11.NewAttribute(pkcs11.CKA_CLASS, pkcs11.CKO_DATA),
		pkcs11.NewAttribute(pkcs11.CKA_LABEL, markLabel),
		pkcs11.NewAttribute(pkcs11.CKA_TOKEN, true),
		pkcs11.NewAttribute(pkcs11.CKA_PRIVATE, true),
		pkcs11.NewAttribute(pkcs11.CKA_VALUE, binary.BigEndian.AppendUint32(nil, uint32(sequence))),
	})
	if err := s.done("ceremony marked", err); err != nil {
		return err
	}
	return s.destroy("earlier mark removed", earlier)
}
