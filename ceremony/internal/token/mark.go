package token

import (
	"encoding/binary"

	"github.com/miekg/pkcs11"
)

const markLabel = "wcad-last-ceremony-v1"

// marks returns the token's marks by the ceremony's number. There are two if a
// crash came between writing one and removing the other.
func (s *Session) marks() (map[int]pkcs11.ObjectHandle, error) {
	objects, err := s.find(pkcs11.CKO_DATA, markLabel)
	if err != nil {
		return nil, err
	}
	marks := map[int]pkcs11.ObjectHandle{}
	for _, object := range objects {
		value, err := s.read(object, pkcs11.CKA_VALUE)
		if err != nil {
			return nil, err
		}
		if len(value) == 4 {
			marks[int(binary.BigEndian.Uint32(value))] = object
		}
	}
	return marks, nil
}

// LastCeremony returns the number of the last ceremony that Mark recorded, or 0.
func (s *Session) LastCeremony() (last int, err error) {
	marks, err := s.marks()
	for sequence := range marks {
		last = max(last, sequence)
	}
	return last, err
}

// Mark records on the token that it has served the ceremony of that number. An
// old copy of the archive then cannot repeat a CRL number or drop a revocation.
func (s *Session) Mark(sequence int) error {
	marks, err := s.marks()
	if err != nil {
		return err
	}
	if _, marked := marks[sequence]; !marked {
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
	}
	var earlier []pkcs11.ObjectHandle
	for number, object := range marks {
		if number < sequence {
			earlier = append(earlier, object)
		}
	}
	return s.destroy("earlier mark removed", earlier)
}
