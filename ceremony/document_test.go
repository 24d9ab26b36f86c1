package ceremony

import (
	"fmt"
	"strings"
	"testing"
)

func TestASlipOfSyntaxIsNamedWithItsLine(t *testing.T) {
	_, err := Verify([]byte("{\n  \"format\": \"wcad-transcript/1\",\n}\n"))
	if !strings.Contains(fmt.Sprint(err), "or a damaged one: line 3: ") {
		t.Error(err)
	}
}
