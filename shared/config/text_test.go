package config

import (
	"encoding/base64"
	"encoding/binary"
	"errors"
	"io/fs"
	"strings"
	"testing"
	"unicode/utf16"
)

func utf16Text(text string, little bool) string {
	var order binary.AppendByteOrder = binary.BigEndian
	if little {
		order = binary.LittleEndian
	}
	var data []byte
	for _, unit := range utf16.Encode([]rune(text)) {
		data = order.AppendUint16(data, unit)
	}
	return string(data)
}

// savedForms returns text as different editors save it.
func savedForms(text string) map[string]string {
	crlf := strings.ReplaceAll(text, "\n", "\r\n")
	return map[string]string{
		"as it is":            text,
		"CRLF":                crlf,
		"CR":                  strings.ReplaceAll(text, "\n", "\r"),
		"BOM":                 "\ufeff" + crlf,
		"UTF-16LE":            utf16Text("\ufeff"+crlf, true),
		"UTF-16BE":            utf16Text("\ufeff"+text, false),
		"UTF-16 without mark": utf16Text(text, true),
		"Latin-1":             strings.ReplaceAll(text, "é", "\xe9"),
		"trailing blanks":     strings.ReplaceAll(text, "\n", " \t\n\t\n"),
		"no last newline":     strings.TrimSpace(text),
		"no-break spaces":     strings.ReplaceAll(text, " ", "\u00a0"),
	}
}

func TestSettingsAsPeopleSaveThem(t *testing.T) {
	forms := savedForms(sample)
	forms["letter case"] = strings.NewReplacer("mesh:", "MESH:", "key_file", "Key_File", "steered", "Steered",
		"true", "YES", "90m", "1H 30M", "off", "Off", "5e", "5E", "mac", "MAC", "gw.", "GW.").Replace(sample)
	forms["no lists"] = strings.NewReplacer("[", "", "]", "", `"`, "", "- {", "{").Replace(sample)
	forms["document marks"] = "---\n" + sample + "---\n"
	forms["printed by check"] = format(sampleSettings(), Gateway)
	for name, text := range forms {
		t.Run(name, func(t *testing.T) { wantSettings(t, save(t, text), "", sampleSettings()) })
	}
}

func TestKeyAsPeopleSaveIt(t *testing.T) {
	want := [32]byte{0xfb, 0xff, 3, 31: 9}
	for name, text := range savedForms("# café\n" + base64.StdEncoding.EncodeToString(want[:]) + "\n") {
		if got, err := ReadKey(save(t, text)); err != nil || got != want {
			t.Errorf("%s: got %x, %v", name, got, err)
		}
	}
}

func TestBadKeyIsNamedButNotShown(t *testing.T) {
	for _, text := range []string{"", "c2VjcmV0", "c2VjcmV0!", strings.Repeat("c2VjcmV0", 8)} {
		path := save(t, text)
		_, err := ReadKey(path)
		if !errors.Is(err, ErrDamagedKey) || !strings.Contains(err.Error(), path) || strings.Contains(err.Error(), "c2Vj") {
			t.Errorf("%q: got %v", text, err)
		}
	}
	if _, err := ReadKey(t.TempDir() + "/none"); !errors.Is(err, fs.ErrNotExist) || !strings.Contains(err.Error(), "keygen") {
		t.Errorf("missing file: got %v", err)
	}
}

func FuzzParseKey(f *testing.F) {
	f.Add([]byte(base64.StdEncoding.EncodeToString(make([]byte, 32))))
	f.Add([]byte("\xff\xfeA"))
	f.Fuzz(func(t *testing.T, data []byte) {
		if key, err := parseKey(data); err != nil && key != [32]byte{} {
			t.Error("a refused file gave a key")
		}
	})
}
