package millrace_test

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/millrace/millrace/internal/testkit/check"
)

func TestReadmeProgramRuns(t *testing.T) {
	if _, err := exec.LookPath("go"); err != nil {
		t.Skip("there is no go command to build it with")
	}
	readme, err := os.ReadFile("README.md")
	check.OK(t, err)
	_, program, _ := strings.Cut(string(readme), "```go\n")
	program, _, _ = strings.Cut(program, "```")
	dir := t.TempDir()
	source, binary := filepath.Join(dir, "main.go"), filepath.Join(dir, "readme.exe")
	check.OK(t, os.WriteFile(source, []byte(program), 0o644))
	out, err := exec.Command("go", "build", "-o", binary, source).CombinedOutput()
	check.That(t, err == nil, "%v: %s", err, out)

	t.Chdir(dir)
	for _, want := range []string{"0 hello\n", "0 hello\n1 hello\n"} {
		out, err := exec.Command(binary).CombinedOutput()
		check.OK(t, err)
		check.Equal(t, string(out), want)
	}
}
