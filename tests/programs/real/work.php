<?php
// PHP loads its extensions with RTLD_DEEPBIND, and they trade blocks with the interpreter.
$table = [];
for ($i = 0; $i < 50000; $i++) {
    $table["key$i"] = str_repeat(chr(97 + $i % 26), $i * 7 % 300);
}
ksort($table);
$text = preg_replace('/a{20}/', 'A', json_encode($table));
echo md5($text), ' ', strlen(iconv('UTF-8', 'UTF-16LE', $text)), "\n";
echo (new finfo(FILEINFO_MIME_TYPE))->buffer("%PDF-1.4\n"), ' ', count(token_get_all(file_get_contents(__FILE__))), "\n";
echo ctype_alpha($table['key1']) ? 'letters' : 'other', "\n";
