@echo off
rem Makes .venv with swapyard and the given extras: scripts\setup "llama,test"
setlocal
cd /d "%~dp0.."
if not defined PYTHON set PYTHON=py -3
if not exist .venv\Scripts\python.exe %PYTHON% -m venv .venv
if not exist .venv\Scripts\python.exe (
    echo Install Python 3.11 or later, or set PYTHON to the command that runs it. 1>&2
    exit /b 1
)
echo Installing swapyard[%~1] into .venv 1>&2
.venv\Scripts\python.exe -m pip install --quiet --constraint constraints.txt --editable ".[%~1]"
exit /b %errorlevel%
